"""Whole paths of a model, with the margins of its branches, as functions of a path's z."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxips.engine.comparisons.reading import Branch, Reading
from jaxips.engine.comparisons.watching import FAR, Force, Shadowed, Watch
from jaxips.engine.cpu import threefry
from jaxips.engine.cpu.compiling import Compiled
from jaxips.engine.draws.fed import Fed
from jaxips.engine.draws.paths import FEW, _key_at
from jaxips.engine.traced.template import TIME, is_key, state_template, tracing
from jaxips.model import Model, float_bits
from jaxips.potentials import one_number
from jaxips.potentials.steering import Draws
from jaxips.pytree import Fixed

EVERYWHERE = -1  # In place of a time or an index.
COST_OF_A_SLOPE = 3  # In paths.


class Spot(NamedTuple):
    """One chance to take a branch: the step, if it is in `step`, and the place in its array."""

    branch: int
    time: int = EVERYWHERE
    index: int = EVERYWHERE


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


def _read(model: Model, key: jax.Array) -> list[_Function]:
    template = state_template(model, key)
    cast = lambda x, like: x if is_key(like) else jnp.asarray(x).astype(like.dtype)
    typed = lambda state: jax.tree.map(cast, state, template)
    args, functions, start = model.args, [], 0
    for name, function, inputs in (
        ("init", lambda key: typed(model.init(key, *args)), (key,)),
        ("step", lambda key, x, t: typed(model.step(key, x, t, *args)), (key, template, TIME)),
        ("score", lambda x, t: one_number("score", model.score(x, t, *args)), (template, TIME)),
    ):
        with tracing(name):
            closed = jax.make_jaxpr(function)(*inputs)
        reading = Reading(closed, len(closed.in_avals) - (name != "init"), start)
        functions.append(_Function(closed, reading))
        start = reading.end
    return functions


def _a_key(seeds: Any) -> jax.Array:
    return jax.random.wrap_key_data(seeds[0], impl=threefry.STOCK)


@jax.jit
def _branches(model: Model, seeds: jax.Array) -> Fixed:
    return Fixed(tuple(tuple(x.reading.branches) for x in _read(model, _a_key(seeds))))


def _path(functions: list[_Function], draws: Draws, z: Any, seed: Any, aim: _Aim) -> Any:
    """The final score, and the sight of each function, with a first axis of times."""
    init, step, score = functions
    is_now = lambda t: (aim.time == t) | (aim.time == EVERYWHERE)
    # The margins of init and step differ in length, so they share one array in the state.
    sizes = [x.reading.end - x.reading.start for x in (init, step)]
    padded = lambda state, margins: (state, jnp.pad(margins, (0, max(sizes) - len(margins))))
    watched = Model(
        lambda key: padded(*init.call(aim, True, [key])),
        lambda key, x, t: padded(*step.call(aim, is_now(t), [key, *x[0], t])),
        lambda x, t: 0.0,
        draws.n_steps,
    )
    (first, later), key = draws.split(z), _key_at(seed, jnp.int32(-1))
    fed = Fed(watched, key)

    def move(state: Any, row: Any) -> Any:
        t, z = row
        state = fed.call("step", draws.step, z, _key_at(seed, t), state, t)[0]
        margin, *rest = step.sight(aim, state[1])
        return state, (jnp.where(is_now(t), margin, -FAR), *rest)

    start = fed.call("init", draws.init, first, key)[0]
    end, of_steps = jax.lax.scan(move, start, (jnp.arange(draws.n_steps, dtype=jnp.int32), later))
    (final,), margins = score.call(aim, True, [*end[0], jnp.int32(draws.n_steps)])
    once = lambda sight: tuple(x[None] for x in sight)
    sights = once(init.sight(aim, start[1])), of_steps, once(score.sight(aim, margins))
    margin = jnp.concatenate([sight[0] for sight in sights]).max()
    return jnp.asarray(final.value, float), margin, [sight[1:] for sight in sights]


@functools.partial(Compiled, n_static=2, brief=True)
def _sights(draws: Draws, structure: Any, leaves: Any, z: Any, seeds: Any, aims: _Aim) -> Any:
    functions = _read(structure.unflatten(leaves), _a_key(seeds))
    return jax.vmap(functools.partial(_path, functions, draws))(z, seeds, aims)


@functools.partial(Compiled, n_static=2, brief=True)
def _slopes(
    draws: Draws, structure: Any, leaves: Any, of_score: Any, z: Any, seeds: Any, aims: _Aim
) -> Any:
    functions = _read(structure.unflatten(leaves), _a_key(seeds))

    def chosen(*path: Any) -> Any:
        score, margin, _ = _path(functions, draws, *path)
        return jnp.where(of_score, score, margin), margin

    try:
        return jax.vmap(jax.grad(chosen, has_aux=True))(z, seeds, aims)
    except (ValueError, TypeError, NotImplementedError):  # A loop or a callback is in the way.
        return None


class Margins:
    """The branches of a model's own code. Nothing is compiled until a path is run."""

    def __init__(self, model: Model) -> None:
        self._model, self._dtype = jax.tree.flatten(model)[::-1], f"float{float_bits()}"
        parts = _branches.eval_shape(model, np.zeros((1, 2), np.uint32)).value
        self.branches: list[Branch] = [branch for part in parts for branch in part]
        self._most_outcomes = max((len(x.outcomes) for x in self.branches), default=0)
        self.count = 0  # The paths that have been run.

    def _aims(self, spots: list[Spot], forces: bool) -> _Aim:
        table = np.zeros((3, len(spots), self._most_outcomes), np.int32)
        for row, spot in enumerate(spots):
            branch = self.branches[spot.branch]
            slots = branch.slots(max(spot.index, 0))
            for i, (test, holds) in enumerate(branch.outcomes):
                size = test.size if spot.index == EVERYWHERE else 1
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
        call = functools.partial(_sights, draws, *self._model)
        scores, margins, parts = self._in_calls(call, z, seeds, spots, forces)
        self.count += len(z) + -len(z) % FEW
        each = lambda i: [x for part in parts for x in np.moveaxis(part[i], -1, 0)]
        return Sight(scores.astype(float), margins.astype(float), each(0), each(1))

    def slopes(
        self, draws: Draws, z: np.ndarray, seeds: np.ndarray, spots: list[Spot], forces: bool | None
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The gradients of the scores, or with `forces=None` of the margins; and the margins."""
        call = functools.partial(_slopes, draws, *self._model, forces is not None)
        if (found := self._in_calls(call, z, seeds, spots, bool(forces))) is None:
            return None
        self.count += COST_OF_A_SLOPE * (len(z) + -len(z) % FEW)
        return np.where(np.isfinite(found[0]), found[0], 0).astype(float), found[1].astype(float)
