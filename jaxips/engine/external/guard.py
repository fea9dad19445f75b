"""Ending a program with all that it started, even once the process that ran it is killed.

For that, this file runs as a script beside that process. It must not import jaxips.
"""

import contextlib
import os
import sys

import psutil


def _family(leader: int) -> set[psutil.Process]:
    """The processes in the leader's session, and their descendants in any other."""
    members: set[psutil.Process] = set()
    for pid in psutil.pids():
        with contextlib.suppress(OSError, psutil.Error):
            if pid == leader or (hasattr(os, "getsid") and os.getsid(pid) == leader):
                process = psutil.Process(pid)
                members |= {process, *process.children(recursive=True)}
    return members


def end(leader: int) -> None:
    """Kill a program that leads a session. All are halted first, so that none starts another."""
    halted: set[psutil.Process] = set()
    try:
        while new := _family(leader) - halted:
            halted |= new
            for process in new:
                with contextlib.suppress(psutil.Error):
                    process.suspend()
    finally:
        for process in halted:
            with contextlib.suppress(psutil.Error):
                process.kill()


def main() -> None:
    """Read the id of each program as it starts, and its negative as it ends. End the rest."""
    running = set()
    for pid in map(int, sys.stdin):  # The system closes the pipe, however its owner dies.
        if pid > 0:
            running.add(pid)
        else:
            running.discard(-pid)
    for pid in running:
        end(pid)


if __name__ == "__main__":
    main()
