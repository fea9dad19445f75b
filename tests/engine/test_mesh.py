import os
import socket
import subprocess

import pytest

from tests.engine.simulators import python

pytestmark = pytest.mark.slow


def test_four_devices_match_one(tmp_path):
    subprocess.run(**python("mesh_driver", "devices", tmp_path), check=True, timeout=600)


def test_two_processes_match_one_device(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    commands = [python("mesh_driver", "processes", tmp_path, rank, port) for rank in range(2)]
    processes = [subprocess.Popen(**command) for command in commands]
    for process in processes if hasattr(os, "sched_setaffinity") else ():
        os.sched_setaffinity(process.pid, os.sched_getaffinity(os.getppid()))  # They spin to wait.
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
            process.wait()
