"""Whole paths of a model, with the margins of its branches, as functions of a path's z."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxips.engine.comparisons.reading import Branch, Reading
from jaxips.engine.comparisons.watching import FAR, Force, Shadowed, Watch
from jaxips.engine.cpu.compiling import Compiled
from jaxips.engine.draws.fed import Fed, key_at
from jaxips.engine.draws.paths import FEW
from jaxips.engine.traced.template import TIME
from jaxips.model import Model, float_bits
from jaxips.potentials.steering import Draws
from jaxips.pytree import Fixed

EVERYWHERE = -1  # In place of a time or a place.
COST_OF_A_SLOPE = 3  # In paths.


class Spot(NamedTuple):
    """One chance to take a branch: the step, if it is in `step`, and the place in its array."""

    branch: int
    time: int = EVERYWHERE
    place: int = EVERYWHERE


class Sight(NamedTuple):
    """What some paths showed. Each array has a first axis of paths."""

    scores: np.ndarray
    margins: np.ndarray  # At the spot that each was given; positive if it took the branch there.
    best: list[np.ndarray]  # For each branch, (paths, times): the highest margin in its array.
    indices: list[np.ndarray]  # Where that is.


class _Aim(NamedTuple):
    """A spot as data."""

    time: Any
    outcomes: Force
    forces: Any

    def is_at(self, t: Any) -> Any:
        return (self.time == t) | (self.time == EVERYWHERE)


class _Function(NamedTuple):
    """Init, step or score, traced and read."""

    closed: Any
    reading: Reading

    def call(self, aim: _Aim, is_now: Any, inputs: list[Any]) -> tuple[list[Shadowed], Any]:
        signs = jnp.where(aim.forces & is_now, aim.outcomes.signs, 0)
        watch = Watch(self.reading, aim.outcomes._replace(signs=signs))
        return watch.call(self.closed, inputs), watch.margins

    def sight(self, aim: _Aim, margins: Any) -> Any:
        """The margin at the aim, and each branch's highest margin and its index."""
        start, (lows, _, signs) = self.reading.start, aim.outcomes
        if not self.reading.branches:
            return jnp.full((), -FAR), jnp.zeros(0), jnp.zeros(0, jnp.int32)
        at = jnp.where(signs == 0, FAR, signs.astype(float) * margins[lows - start])
        is_here = (start <= lows[0]) & (lows[0] < self.reading.end)
        rows = []
        for branch in self.reading.branches:
            slots = branch.slots(np.arange(branch.outcomes[0][0].size))
            pairs = zip(branch.outcomes, slots, strict=True)
            rows.append(_together([(2 * x[1] - 1) * margins[i - start] for x, i in pairs]))
        best, indices = (jnp.stack(list(map(f, rows))) for f in (jnp.max, jnp.argmax))
        return jnp.where(is_here, _together(list(at)), -FAR), best, indices


def _together(margins: list[Any]) -> Any:
    """The least margin. A test that was not reached leaves it to the guards that kept it away."""
    least = functools.reduce(jnp.minimum, [jnp.where(jnp.isnan(x), FAR, x) for x in margins])
    return jnp.where(jnp.isnan(margins[0]) & (least > 0), -FAR, least)


@dataclasses.dataclass(frozen=True, eq=False)
class _Functions:
    """Those of one model. Its leaves are their last inputs, so they serve every value of args."""

    init: _Function
    step: _Function
    score: _Function

    def start(self, key: jax.Array, aim: _Aim, leaves: list[Any]) -> Any:
        return self._kept(*self.init.call(aim, True, [key, *leaves]))

    def move(self, key: jax.Array, x: Any, t: Any, aim: _Aim, leaves: list[Any]) -> Any:
        return self._kept(*self.step.call(aim, aim.is_at(t), [key, *x[0], t, *leaves]))

    def _kept(self, state: list[Shadowed], margins: jax.Array) -> Any:
        """The margins of init and of step differ in length, and share one array of the state."""
        size = max(x.reading.end - x.reading.start for x in (self.init, self.step))
        return state, jnp.pad(margins, (0, size - len(margins)))


def _no_score(x: Any, t: Any, *args: Any) -> float:
    return 0.0


@jax.jit
def _read(model: Model, seed: jax.Array) -> Fixed:
    key, leaves = key_at(seed, 0), jax.tree.leaves(model)
    fed, functions, start = Fed(model, key), [], 0

    def call(name: str, inputs: tuple[Any, ...], leaves: list[Any]) -> Any:
        fed.model = jax.tree.unflatten(jax.tree.structure(model), leaves)
        return fed.as_written(name, *inputs)

    state = fed.template
    for name, inputs in ("init", (key,)), ("step", (key, state, TIME)), ("score", (state, TIME)):
        closed = jax.make_jaxpr(functools.partial(call, name))(inputs, leaves)
        reading = Reading(closed, len(jax.tree.leaves(inputs)) - (name != "init"), start)
        functions.append(_Function(closed, reading))
        start = reading.end
    return Fixed(_Functions(*functions))


def _path(functions: _Functions, draws: Draws, leaves: Any, z: Any, seed: Any, aim: _Aim) -> Any:
    """The final score, the margin at the aim, and what each function showed at each time."""
    watched = Model(functions.start, functions.move, _no_score, draws.n_steps, (aim, leaves))
    (first, later), fed = draws.split(z), Fed(watched, key_at(seed, -1))

    def move(state: Any, row: Any) -> Any:
        t, z = row
        state = fed.call("step", draws.step, z, key_at(seed, t), state, t).state
        margin, *rest = functions.step.sight(aim, state[1])
        return state, (jnp.where(aim.is_at(t), margin, -FAR), *rest)

    start = fed.call("init", draws.init, first, key_at(seed, -1)).state
    end, of_steps = jax.lax.scan(move, start, (jnp.arange(draws.n_steps, dtype=jnp.int32), later))
    (score,), last = functions.score.call(aim, True, [*end[0], jnp.int32(draws.n_steps), *leaves])
    once = lambda function, margins: [x[None] for x in function.sight(aim, margins)]
    sights = once(functions.init, start[1]), of_steps, once(functions.score, last)
    margin = jnp.concatenate([sight[0] for sight in sights]).max()
    return jnp.asarray(score.value, float), margin, [sight[1:] for sight in sights]


@functools.partial(Compiled, n_static=2, brief=True)
def _sights(functions: _Functions, draws: Draws, leaves: Any, *paths: Any) -> Any:
    return jax.vmap(functools.partial(_path, functions, draws, leaves))(*paths)


@functools.partial(Compiled, n_static=2, brief=True)
def _slopes(functions: _Functions, draws: Draws, leaves: Any, of_score: Any, *paths: Any) -> Any:
    def chosen(*path: Any) -> Any:
        score, margin, _ = _path(functions, draws, leaves, *path)
        return jnp.where(of_score, score, margin), margin

    try:
        return jax.vmap(jax.grad(chosen, has_aux=True))(*paths)
    except (ValueError, TypeError, NotImplementedError):  # A loop or a callback is in the way.
        return None


class Margins:
    """The branches of a model's own code. Nothing is compiled until a path is run."""

    def __init__(self, model: Model) -> None:
        self._leaves, self._dtype = jax.tree.leaves(model), f"float{float_bits()}"
        self._functions = read = _read.eval_shape(model, np.zeros(2, np.uint32)).value
        parts = read.init, read.step, read.score
        self.branches: list[Branch] = [x for part in parts for x in part.reading.branches]
        self._most_outcomes = max((len(x.outcomes) for x in self.branches), default=0)
        self.count = 0  # The paths that have been run.

    def _aims(self, spots: list[Spot], forces: bool) -> _Aim:
        table = np.zeros((3, len(spots), self._most_outcomes), np.int32)
        for row, spot in enumerate(spots):
            branch = self.branches[spot.branch]
            slots = branch.slots(max(spot.place, 0))
            for i, (test, holds) in enumerate(branch.outcomes):
                size = test.size if spot.place == EVERYWHERE else 1
                table[:, row, i] = slots[i], slots[i] + size, 2 * holds - 1
        times = np.array([spot.time for spot in spots], np.int32)
        return _Aim(times, Force(*table), np.full(len(spots), forces))

    def _in_calls(self, call: Any, z: Any, seeds: Any, spots: list[Spot], forces: bool) -> Any:
        inputs, parts = (z.astype(self._dtype), seeds, self._aims(spots, forces)), []
        for start in range(0, len(z), FEW):
            rows = np.minimum(np.arange(start, start + FEW), len(z) - 1)
            parts.append(call(*jax.tree.map(lambda x, rows=rows: x[rows], inputs)))
        return jax.tree.map(lambda *xs: np.concatenate(xs)[: len(z)], *parts)

    def sight(
        self, draws: Draws, z: np.ndarray, seeds: np.ndarray, spots: list[Spot], forces: bool
    ) -> Sight:
        """Run paths as `Paths.scores` does, each with a spot at which it may be forced."""
        call = functools.partial(_sights, self._functions, draws, self._leaves)
        scores, margins, parts = self._in_calls(call, z, seeds, spots, forces)
        self.count += len(z) + -len(z) % FEW
        each = lambda i: [x for part in parts for x in np.moveaxis(part[i], -1, 0)]
        return Sight(scores.astype(float), margins.astype(float), each(0), each(1))

    def slopes(
        self, draws: Draws, z: np.ndarray, seeds: np.ndarray, spots: list[Spot], forces: bool | None
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The gradients of the scores, or with `forces=None` of the margins; and the margins."""
        call = functools.partial(_slopes, self._functions, draws, self._leaves, forces is not None)
        if (found := self._in_calls(call, z, seeds, spots, bool(forces))) is None:
            return None
        self.count += COST_OF_A_SLOPE * (len(z) + -len(z) % FEW)
        return np.where(np.isfinite(found[0]), found[0], 0).astype(float), found[1].astype(float)
