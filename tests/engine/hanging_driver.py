"""A call whose programs hang, for a test to kill: `hanging_driver FOLDER WHERE`."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import jaxips
from tests.engine.simulators import hanging_program

if __name__ == "__main__":
    folder, where = sys.argv[1:]
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) if where == "pool" else None
    jaxips.simulate(0, hanging_program(folder), None, 64, executor=pool)
