"""Work on a Dask cluster.

Dask sends a task to a worker that holds its inputs, however small they are and however busy that
worker is, and evens out the load only once a second. So a small model and a small population
travel with the tasks, which then depend on nothing. Large ones stay on the workers.
"""

import pickle
import sys
import uuid
import weakref
from typing import Any

import cloudpickle

from jaxips.engine.external import leash, packing, parcels
from jaxips.engine.external.parcels import Failure
from jaxips.engine.external.pieces import Piece
from jaxips.engine.external.work import Task
from jaxips.engine.external.workers import DeathError, Job, Listener, Maker, Remote, ignore

_BYTES_THAT_TRAVEL = 2**22  # Of the states in one round of tasks, and of the copies of the model.


def is_dask(executor: Any) -> bool:
    """Whether `executor` is a Dask client. Whoever made one has imported Dask already."""
    return isinstance(executor, getattr(sys.modules.get("distributed"), "Client", ()))


class _Large(Piece):
    """A piece that stays on its worker. Dask tells the driver a result's type unasked."""


def _make(errand: bytes, remote: list[Any], task: bytes) -> Piece | Failure:
    from distributed import Reschedule, get_worker

    for source in remote:
        if isinstance(source, Failure):  # It was lost with a worker, and failed when redone.
            return source
    make, order, sources, most_bytes = pickle.loads(errand)
    arrived = iter(remote)
    sources = [next(arrived) if source is None else source for source in sources]
    worker = get_worker()
    entry = worker.state.tasks[worker.get_current_task()]
    try:
        with leash.until(lambda: entry.state == "cancelled"):
            result: Piece | Failure = parcels.attempt(make, task, order, *sources)
    except leash.Abandoned:
        raise Reschedule from None  # This frees the thread, and logs no error.
    # States that only name files always go back, since their parents' files will be gone.
    if isinstance(result, Failure) or not result.is_here or result.report.files:
        return result
    return result if result.report.n_bytes <= most_bytes else _Large(result.report, result.states)


def _without_states(result: Piece | Failure) -> Piece | Failure:
    return Piece(result.report, None) if isinstance(result, _Large) else result


class Cluster(Remote):
    """A Dask client. Dask redoes the work of a worker that dies."""

    keeps_states, most_bytes_here = True, _BYTES_THAT_TRAVEL

    def __init__(self, client: Any) -> None:
        super().__init__()
        self._client = client
        self._futures: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
        self._task: Task | None = None
        self._packed, self._stored = b"", None

    def count(self) -> int:
        # A cluster that scales on demand has no workers until it sees tasks.
        return sum(self._client.nthreads().values()) or 64

    def _run(
        self, make: Maker, task: Task, jobs: list[Job], listen: Listener = ignore
    ) -> list[Piece]:
        from distributed import Future, KilledWorker, as_completed

        errands, remote = [], []
        if not jobs:
            return []
        each = _BYTES_THAT_TRAVEL / sum(order.stop - order.start for order, _ in jobs)
        for order, sources in jobs:
            here = [None if isinstance(source, Future) else source for source in sources]
            errand = (make, order, here, each * (order.stop - order.start))
            errands.append(packing.freeze("The state", errand, cloudpickle))
            remote.append([source for source in sources if isinstance(source, Future)])
        whole = self._map(_make, errands, remote, [self._handle(task, len(jobs))] * len(jobs))
        awaited = {future: future for future in whole}  # Each, and the future of its whole piece.
        stream, found = as_completed(whole, loop=self._client.loop), {}
        try:
            for batch in stream.batches():
                large = [f for f in batch if awaited[f] is f and f.type not in (Piece, Failure)]
                for report, future in zip(self._map(_without_states, large), large, strict=True):
                    awaited[report] = future
                    stream.add(report)
                ready = [future for future in batch if future not in large]
                for future, result in zip(ready, self._client.gather(ready), strict=True):
                    if isinstance(result, Failure):
                        result.throw()
                    found[awaited[future]] = result
                    listen(result)
        except BaseException as error:
            self._client.cancel(list(awaited))
            if isinstance(error, KilledWorker):
                raise DeathError(
                    "Workers died again and again. The simulator may crash or run out of memory; "
                    "on a ProcessPoolExecutor, the error holds the state that does it."
                ) from error
            raise
        pieces = [found[future] for future in whole]
        if all(piece.states is not None for piece in pieces):
            return pieces
        return [
            piece if piece.report.files else Piece(piece.report, future)
            for piece, future in zip(pieces, whole, strict=True)
        ]

    def _map(self, function: Any, *columns: list[Any]) -> list[Any]:
        if not columns[0]:
            return []
        name = f"jaxips{function.__name__}-{uuid.uuid4().hex}"
        keys = [(name, i) for i in range(len(columns[0]))]
        made: list[Any] = self._client.map(function, *columns, key=keys, pure=False)
        self._futures.update({future.key: future for future in made})
        return made

    def _handle(self, task: Task, n_copies: int) -> Any:
        """The pickled task, or a future of it if it is too large to send with every job."""
        if task is not self._task:
            self._task, self._packed, self._stored = task, self._parcel(task), None
        if len(self._packed) * n_copies <= _BYTES_THAT_TRAVEL:
            return self._packed
        self._stored = self._stored or self._map(bytes, [self._packed])[0]
        return self._stored

    def __exit__(self, *exception: Any) -> None:
        """The traceback of an error holds futures, for as long as the user keeps that error."""
        self._stored = None
        if exception[0] and self._client.status == "running":
            self._client.cancel(list(self._futures.values()))
