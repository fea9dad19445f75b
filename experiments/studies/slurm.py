"""The manual's Slurm recipe, with a job cancelled midway: `python -m experiments.studies.slurm`.

It needs dask-jobqueue, and a Slurm whose node is this machine. The answer must be the serial one.
"""

import subprocess
import tempfile
import threading
import time
from pathlib import Path

from dask.distributed import Client
from dask_jobqueue import SLURMCluster
from scipy import stats

import jaxips

WALK = jaxips.ExternalModel(lambda rng: 0.0, lambda rng, x, t: x + rng.normal(), lambda x, t: x, 10)
QUESTION = {"above": 15, "rel_error": 0.1}


def _cancel_midway(cluster: SLURMCluster, checkpoint: Path, cancelled: list[str]) -> None:
    while sum(1 for _ in checkpoint.rglob("*")) < 30:
        time.sleep(0.05)
    cancelled.append(next(iter(cluster.workers.values())).job_id)
    subprocess.run(["scancel", cancelled[0]], check=True)


def main() -> None:
    """Print the answer, and fail if it is not the serial one."""
    cancelled: list[str] = []
    with tempfile.TemporaryDirectory() as folder:
        local = {"host": "127.0.0.1", "dashboard_address": None}
        options = {"scheduler_options": local, "log_directory": folder, "walltime": "00:10:00"}
        options["worker_extra_args"] = ["--host", "127.0.0.1", "--no-dashboard"]
        checkpoint = Path(folder, "walk")
        with SLURMCluster(cores=1, processes=1, memory="2GB", **options) as cluster:
            cluster.scale(jobs=2)
            with Client(cluster) as client:
                client.wait_for_workers(2, timeout=120)
                arguments = cluster, checkpoint, cancelled
                threading.Thread(target=_cancel_midway, args=arguments, daemon=True).start()
                found = jaxips.estimate(0, WALK, **QUESTION, executor=client, checkpoint=checkpoint)
                n_left = len(client.nthreads())
    print(f"{found}\nexact: {stats.norm.sf(15 / 10**0.5):.4g}")
    print(f"cancelled job {cancelled}, which left {n_left} of 2 workers")
    assert cancelled and n_left == 1
    assert found.value == jaxips.estimate(0, WALK, **QUESTION).value


if __name__ == "__main__":
    main()
