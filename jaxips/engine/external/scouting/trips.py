"""What a worker does for a scout: whole paths from given numbers. A failure is a NaN score."""

import dataclasses
import errno
import functools
import hashlib
import pickle
import random
import time
import uuid
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxips.engine.checkpoints.fingerprint import sketch
from jaxips.engine.external import leash, packing, restart
from jaxips.engine.external.pieces import Piece, Report
from jaxips.engine.external.work import Task, holds_nan
from jaxips.engine.generator import layout
from jaxips.engine.generator.fed import FedGenerator
from jaxips.engine.generator.rows import Feed, filled, own_their_numbers
from jaxips.engine.generator.tape import BlankTape, Census, Tape, places_of
from jaxips.model import ExternalModel
from jaxips.potentials.steering import Draws

_GLIMPSED = 32  # Numbers of each leaf of a state.


class Trip(NamedTuple):
    """One path, or those of one batch."""

    seeds: np.ndarray  # As for `Paths.scores`. A batch draws what is left alone from the first.
    z: np.ndarray  # (paths, draws). In a survey (paths,): the scale of each path's noise.
    checks_rows: bool = False  # Whether a batch must show that its rows own their numbers.
    widens: bool = False  # Whether uniform numbers in float32 are given in float64.

    @property
    def is_survey(self) -> bool:
        """Whether it is to find out what the model draws."""
        return self.z.ndim == 1

    @property
    def name(self) -> bytes:
        """A digest, by which a checkpoint knows it."""
        content = repr(self.z.shape).encode() + self.seeds.tobytes() + self.z.tobytes()
        content += b"wide" * self.widens
        return hashlib.blake2b(content, digest_size=16).digest()

    def singles(self) -> list["Trip"]:
        """Each path as a trip of its own."""
        return [Trip(self.seeds[i : i + 1], self.z[i : i + 1]) for i in range(len(self.z))]


class Outcome(NamedTuple):
    """What came of a trip. It travels and is stored as a plain tuple."""

    scores: np.ndarray
    crashed: bool
    censuses: list[Census]  # In a survey, of each call that ended well.
    glimpses: list[np.ndarray]  # In a survey of a batch, some numbers of its states at each time.
    strays: tuple[set[str], set[str]]  # The samplers that init and step used beyond their sites.
    is_tangled: bool = False  # Whether the rows of a batch were not shown to own their numbers.
    n_checks: int = 0  # The steps that it took to tell.
    is_short: bool = False  # In a survey, whether a uniform number was drawn in float32.
    # In a survey, the global generators that it moved, each with a digest of where it left it;
    foreign: tuple[tuple[str, int], ...] = ()
    ending: Sequence[list[float]] = ()  # and then a sketch of its last state and its score.


def crash(trip: Trip) -> Outcome:
    """The outcome of a trip whose worker died."""
    return Outcome(np.full(len(trip.z), np.nan), True, [], [], (set(), set()))


@dataclasses.dataclass(frozen=True)
class Outing:
    """A request for the trips start … stop − 1 of a round."""

    start: int
    stop: int
    trips: list[Trip]
    draws: Draws


def travel(task: Task, outing: Outing) -> Piece:
    """A piece with no states, whose `seen` is the outcome of each trip."""
    began, traveller = time.perf_counter(), _Traveller(task.model, outing.draws)
    outcomes = [tuple(traveller.take(trip)) for trip in outing.trips]
    blank, seconds = np.zeros(len(outcomes)), time.perf_counter() - began
    return Piece(Report(outing.start, blank, blank, outcomes, None, [], [], 0, seconds), [])


class _Traveller:
    def __init__(self, model: ExternalModel, draws: Draws) -> None:
        self._model, self._draws, self._leash = model, draws, leash.current()
        self._places = places_of(draws.init), places_of(draws.step)
        self._expected = layout.expected_of(draws.init), layout.expected_of(draws.step)
        self._token = uuid.uuid4().hex

    def take(self, trip: Trip) -> Outcome:
        outcome = crash(trip)
        # Inflated noise overflows where the model itself never would, which is no news.
        with restart.serving(self._token) as scope, np.errstate(all="ignore"):
            try:
                return self._follow(trip, scope, outcome)
            except (Exception, SystemExit) as error:
                is_full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
                if is_full or isinstance(error, ImportError):  # No fault of this path.
                    raise
                return outcome
            finally:
                restart.remove_all(scope)

    def _follow(self, trip: Trip, scope: restart.Scope, outcome: Outcome) -> Outcome:
        model, state, padded = self._model, None, False
        generators = _global_generators() if trip.is_survey else set()
        n, failed = len(trip.z) if model.batched else None, np.zeros(len(trip.z), bool)
        for t in range(model.n_steps + 1):
            self._leash.glance()
            seed = [*np.broadcast_to(trip.seeds[0], (model.n_steps + 1, 2))[t].tolist(), t]
            tape = self._tape(trip, seed, t, n)
            tape.widens = trip.widens
            rng = FedGenerator(np.random.PCG64(seed), tape)
            checks = trip.checks_rows and not outcome.is_tangled and tape.z.size
            parents = _copy(state, n) if checks else None
            state = self._call(t, rng, state, *([n] if n else []))
            before, scope.files = scope.files, []
            state = _copy(state, n)
            if n and n > 1 and not trip.is_survey and not tape.fed_all:
                outcome = outcome._replace(is_tangled=True)
            elif checks:
                move, feed = functools.partial(self._move, t), Feed(self._places[bool(t)], tape.z)
                is_sound, steps = own_their_numbers(move, feed, parents, state)
                steps = outcome.n_checks + steps * bool(t)
                outcome = outcome._replace(is_tangled=not is_sound, n_checks=steps)
            if before:
                restart.remove(before, scope.files, scope.token)
            has_nan = _nan_rows(state, n) if n else holds_nan(state)
            padded = padded if t else bool(np.any(has_nan))
            failed |= not padded and has_nan
            if trip.is_survey:
                outcome.censuses.append(tape.census)
                if tape.is_short:
                    outcome = outcome._replace(is_short=True)
            else:
                outcome.strays[bool(t)].update(layout.strays(tape.census, self._expected[bool(t)]))
            if trip.is_survey and n:
                outcome.glimpses.append(_glimpse(state, n))
            if (n or has_nan) and failed.all():
                return outcome._replace(crashed=False)
        scores = np.asarray(model.score(state, model.n_steps, *model.args))
        scores = scores.astype(float, casting="same_kind").reshape(len(failed))
        if generators and (moved := _global_generators() - generators):
            outcome = outcome._replace(foreign=tuple(sorted(moved)), ending=sketch((state, scores)))
        return outcome._replace(scores=np.where(failed, np.nan, scores), crashed=False)

    def _call(self, t: int, rng: np.random.Generator, state: Any, *size: int) -> Any:
        model = self._model
        if t:
            return model.step(rng, state, t - 1, *model.args)
        return model.init(rng, *size, *model.args)

    def _move(self, t: int, rng: np.random.Generator, parents: Any, rows: np.ndarray) -> Any:
        return filled(self._call(t, rng, parents, len(rows)), len(rows))

    def _tape(self, trip: Trip, seed: list[int], t: int, n: int | None) -> Tape:
        if trip.is_survey:
            return BlankTape(seed, trip.z, n)
        if not t:
            self._parts = self._draws.split((trip.z if n else trip.z[0]).astype(float))
        first, later = self._parts
        return Tape(self._places[bool(t)], later[..., t - 1, :] if t else first, n)


def _global_generators() -> set[tuple[str, int]]:
    states = {"np.random": np.random.get_state(legacy=False), "random": random.getstate()}
    return {(name, zlib.crc32(pickle.dumps(state))) for name, state in states.items()}


def _copy(state: Any, n: int | None) -> Any:
    """The state as the next step of a run would get it."""
    return filled(state, n) if n else pickle.loads(packing.freeze("The state", state))


def _nan_rows(state: Any, n: int) -> np.ndarray:
    leaves = [leaf for leaf in jax.tree.leaves(state) if leaf.dtype.kind in "fc"]
    return sum((np.isnan(x).reshape(n, -1).any(1) for x in leaves), np.zeros(n, bool))


def _glimpse(state: Any, n: int) -> np.ndarray:
    leaves = [x.reshape(n, -1) for x in jax.tree.leaves(state) if x.dtype.kind in "biufc"]
    thinned = [x[:, :: x.shape[1] // _GLIMPSED + 1].real for x in leaves]
    return np.concatenate([np.zeros((n, 0)), *thinned], 1)
