"""Who does the work of a call: this process, or a `concurrent.futures.Executor`."""

import abc
import concurrent.futures as futures
import contextlib
import dataclasses
import functools
import math
import os
import pickle
import tempfile
import uuid
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Self

import psutil

from jaxips.engine.external import leash, parcels, surroundings, vetting
from jaxips.engine.external.parcels import Failure, Sealed
from jaxips.engine.external.pieces import Piece
from jaxips.engine.external.work import Task
from jaxips.model import ExternalModel, ModelError

Job = tuple[Any, list[Any]]  # An order with a `start` and a `stop`, and its sources of parents.
Maker = Callable[..., Piece]  # Takes the task, the order and the sources.
Listener = Callable[[Piece], None]

_MOST_DEATHS = 2  # With no piece finished in between. After that, the culprit is sought.
_SECONDS_TO_STOP = 1.0  # Ample to end a program. A step in Python is left to finish.
_POOL_OPTIONS = ("max_workers", "mp_context", "initializer", "initargs")


class DeathError(ModelError):
    """Workers died of their work, and others are ready to take their place."""


def ignore(piece: Piece) -> None:
    """Listen to nothing."""


class Serial:
    """Does the work in this process, and is the interface of the others."""

    keeps_states = False  # Whether final states may be left with the workers.
    check_steps = 0  # The steps of the call that were made only to check others.

    def serve(self, model: ExternalModel) -> None:
        """Hear of a model of the call. The first is the user's own."""

    def count(self) -> int:
        """About how many orders can be worked on at once."""
        return 1

    def run(
        self, make: Maker, task: Task, jobs: Iterable[Job], listen: Listener = ignore
    ) -> list[Piece]:
        """The piece for each job, in any order. `listen` is told of each as it is finished."""
        pieces = []
        for order, sources in jobs:
            pieces.append(make(task, order, *sources))
            listen(pieces[-1])
        return pieces

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        """Release what was made for the call. The user's executor stays open."""


class Remote(Serial, abc.ABC):
    """Workers that must show that they run the driver's model, before they get any work."""

    most_bytes_here: float = math.inf  # Of a state that the driver may hold.

    def __init__(self) -> None:
        self._call = uuid.uuid4().hex
        self._model: ExternalModel | None = None
        self._is_vetted = False
        self._scratch: set[str] | None = None  # The globals that may differ; None until known.

    def serve(self, model: ExternalModel) -> None:
        self._model = self._model or model

    def run(
        self, make: Maker, task: Task, jobs: Iterable[Job], listen: Listener = ignore
    ) -> list[Piece]:
        if (jobs := list(jobs)) and not self._is_vetted:
            self._vet(self._model or task.model)
            self._is_vetted = True
        return self._run(make, task, jobs, listen)

    def _vet(self, model: ExternalModel) -> None:
        task = Task(model, None, None, "", gives_up=True)
        ask = lambda turns: self._run(vetting.on_a_worker, task, [(turn, []) for turn in turns])
        try:
            self._scratch, steps = vetting.compare(model, ask, self.most_bytes_here)
        except DeathError:  # It might kill the driver too. The run will say what is wrong.
            self._scratch, steps = set(), 0
        self.check_steps += steps

    def _parcel(self, task: Task, by_name: bool = False) -> bytes:
        expected = {}
        if self._scratch is not None:
            expected = surroundings.binding(surroundings.of(task.functions), self._scratch)
        return parcels.pack(task, self._call, expected, by_name)

    @abc.abstractmethod
    def _run(
        self, make: Maker, task: Task, jobs: list[Job], listen: Listener = ignore
    ) -> list[Piece]: ...


class _Round:
    """Jobs that start together. Workers on this machine can tell when they are called off."""

    def __init__(self, task: Task, pack: Callable[[Task], bytes], is_local: bool) -> None:
        self.task, self.pack, self.is_over = task, pack, False
        self.settings = parcels.Settings.here()
        self.flag = Path(tempfile.gettempdir(), f"jaxips-{uuid.uuid4().hex}") if is_local else None

    def packed(self) -> bytes:
        """The task's parcel. An executor asks for it from a thread of its own."""
        with self.settings.applied():
            return self.pack(self.task)

    def call_off(self, started: Iterable[futures.Future[Any]]) -> None:
        self.is_over = True
        running = [future for future in started if not future.cancel() and not future.done()]
        if running and (flag := self.flag):
            flag.touch()

            def lower_after_the_last(_: object) -> None:
                if all(future.done() for future in running):
                    flag.unlink(missing_ok=True)

            for future in running:
                future.add_done_callback(lower_after_the_last)
        futures.wait(running, _SECONDS_TO_STOP)


class _Errand:
    """One job. It is pickled only if it leaves the process."""

    def __init__(self, make: Maker, round_: _Round, job: Job) -> None:
        self._make, self._round, self._job = make, round_, job

    def __call__(self) -> Piece:
        with leash.until(lambda: self._round.is_over), self._round.settings.applied():
            return self._make(self._round.task, self._job[0], *self._job[1])

    def __reduce__(self) -> tuple[Any, ...]:
        round_ = self._round
        what = (self._make, round_.packed(), Sealed(self._job), round_.flag, os.getpid())
        return functools.partial, (_elsewhere, *what)


def _elsewhere(make: Maker, task: bytes, job: Job, flag: Path | None, driver: int) -> Sealed:
    def is_abandoned() -> bool:
        try:
            return flag is not None and (
                flag.exists() or psutil.Process(driver).status() == psutil.STATUS_ZOMBIE
            )
        except psutil.NoSuchProcess:
            return True

    with leash.until(is_abandoned):
        return Sealed(parcels.attempt(make, task, job[0], *job[1]))


class Pool(Remote):
    """Any executor. States travel to it and back with every job."""

    def __init__(self, executor: futures.Executor) -> None:
        super().__init__()
        self._executor: Any = executor
        self._is_vetted = isinstance(executor, futures.ThreadPoolExecutor)  # They share all.
        self._is_replacement = False
        self._packed: tuple[Task, bytes] | None = None

    def count(self) -> int:
        sizes = (getattr(self._executor, name, None) for name in ("num_workers", "_max_workers"))
        return next((size for size in sizes if size), os.cpu_count() or 1)

    def _run(
        self, make: Maker, task: Task, jobs: list[Job], listen: Listener = ignore
    ) -> list[Piece]:
        left, pieces, n_deaths = dict(enumerate(jobs)), [], 0

        def finish(i: int, piece: Piece) -> None:
            nonlocal n_deaths
            del left[i]
            pieces.append(piece)
            listen(piece)
            n_deaths = 0

        while left:
            try:
                if n_deaths > _MOST_DEATHS:
                    self._seek_culprit(make, task, list(left.items())[: self.count()], finish)
                else:
                    self._start(make, task, list(left.items()), finish)
            except futures.BrokenExecutor as error:
                self._replace(error)
                if task.gives_up:
                    raise DeathError("A worker died.") from error
                warnings.warn(
                    "A worker died, which broke the process pool. "
                    "Its work is redone on a new pool.",
                    stacklevel=1,
                )
                n_deaths += 1
                if n_deaths > _MOST_DEATHS + 1:  # It died before any call of the model.
                    error.add_note('Start the pool under `if __name__ == "__main__":`.')
                    raise
        return pieces

    def _start(self, make: Maker, task: Task, jobs: list[tuple[int, Job]], finish: Any) -> None:
        # The standard process pool and loky's have this member, and run on this machine.
        round_ = _Round(task, self._pack, is_local=hasattr(self._executor, "_processes"))
        started, death = {}, None
        try:
            for i, job in jobs:
                started[self._executor.submit(_Errand(make, round_, job))] = i
            for future in futures.as_completed(started):
                if isinstance(future.exception(), futures.BrokenExecutor):
                    death = future.exception()  # Those that finished before it still count.
                elif isinstance(result := future.result(), Failure):
                    result.throw()
                else:
                    finish(started[future], result)
        except BaseException:
            round_.call_off(started)
            raise
        if death:
            raise death

    def _seek_culprit(
        self, make: Maker, task: Task, jobs: list[tuple[int, Job]], finish: Any
    ) -> None:
        """Do the jobs that were in progress one at a time, with a note before each call."""
        with tempfile.TemporaryDirectory() as folder:
            trace = Path(folder, "case")
            try:
                for job in jobs:
                    self._start(make, dataclasses.replace(task, trace=trace), [job], finish)
                    trace.unlink(missing_ok=True)
            except futures.BrokenExecutor as error:
                with contextlib.suppress(FileNotFoundError, EOFError, pickle.UnpicklingError):
                    case = pickle.loads(trace.read_bytes())
                    raise case.error(
                        f"Workers died again and again, the last while moving {case.place}. The "
                        "simulator may crash or run out of memory there. If it is a program of "
                        "its own, as in command_model, absorb_failures can go on past a crash.",
                        absorbable=False,
                    ) from error
                raise

    def _pack(self, task: Task) -> bytes:
        if not (packed := self._packed) or packed[0] is not task:
            # A script's own initializer sets globals in the workers, which its functions must see.
            owner = getattr(getattr(self._executor, "_initializer", None), "__module__", None)
            by_name = owner == "__main__" and type(self._executor) is futures.ProcessPoolExecutor
            self._packed = packed = task, self._parcel(task, by_name)
        return packed[1]

    def _replace(self, error: Exception) -> None:
        """One death breaks a process pool for good, so the call goes on in a copy of it."""
        if type(self._executor) is not futures.ProcessPoolExecutor:
            error.add_note("With checkpoint=, the same call resumes on a new executor.")
            raise error
        options: Any = [getattr(self._executor, f"_{name}") for name in _POOL_OPTIONS]
        self.__exit__()
        self._executor, self._is_replacement = futures.ProcessPoolExecutor(*options), True

    def __exit__(self, *exception: Any) -> None:
        if self._is_replacement:
            self._executor.shutdown(cancel_futures=True)
