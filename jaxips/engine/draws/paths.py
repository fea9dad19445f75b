"""The final score as a function of a path's standard normal numbers, which is what a scout sees."""

import abc
import contextlib
import functools
import operator
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxips.engine.cpu.compiling import Compiled, largest_array
from jaxips.engine.cpu.fence import on_cpu
from jaxips.engine.draws.census import census_of
from jaxips.engine.draws.fed import Fed, key_at, reading_of
from jaxips.engine.draws.feed import Feed, Supply
from jaxips.engine.draws.precision import Wide
from jaxips.engine.draws.proof import prove
from jaxips.engine.draws.slopes import REFUSALS, linearised, n_reals
from jaxips.engine.draws.steered import own_uniforms
from jaxips.engine.traced.devices import to_host
from jaxips.engine.traced.template import TIME, state_template
from jaxips.model import Model, float_bits
from jaxips.potentials.feedback import Feedback, cell_of, drawn, favours, inputs_of, log_favour
from jaxips.potentials.steering import Draws, Site, width
from jaxips.pytree import Fixed

FEW = 8  # The paths in one call of a small program. A scout descends from so many at once.
MANY = 64  # Those in a large one.
# What it must have been able to take, before it is compiled: paths, and their steps. The cost of a
# call counts as some steps more.
_PATHS_FOR_A_LARGE_PROGRAM, _STEPS_FOR_A_LARGE_PROGRAM, _STEPS_OF_A_CALL = 8192, 2**20, 16
LED = 128  # The paths in one call of the program that follows feedback.
_MOST_NUMBERS = 2**24  # In one call.
# One path takes a GPU as long as a call that fills it: so many paths, or numbers in one array.
_MOST_LANES, _NUMBERS_THAT_FILL = 256, 2**19
_SURVEY_SCALES = np.array([1, 1.5, 2.5, 4])  # Of the first proof. Rare branches show at the last.
_MOST_SHOWN, _LONGEST_SHOWN = 8, 64  # Inputs; and steps.
_COST_OF_A_SLOPE, _MOST_PASSES = 3, 256  # In paths: in reverse mode, and at most in forward mode.


class Paths(abc.ABC):
    """Whole paths of a model, each from its z (draws,) and a seed for what is not steered."""

    draws: Draws
    sources: tuple[str, ...] = ()  # The "file:line" of each site of init and then step, if known.
    long_loops: tuple[Site, ...] = ()  # The sites whose many turns each have a row of their own.
    count: int = 0  # The paths that have been run.
    n_inputs: int = 0  # The numbers that feedback sees of a state; 0 if it cannot be used.
    can_slide = False  # Whether runs can follow a plan with windows.
    resolution: float = 2.0**-52  # The spacing of the model's floats at 1.
    cost_of_a_slope = _COST_OF_A_SLOPE  # In paths.
    why_no_slopes = ""  # If JAX was asked for them in vain, or they were wrong.
    _expects_bulk = False

    @contextlib.contextmanager
    def in_bulk(self) -> Iterator[None]:
        """For a task of so many paths that it repays a large program from its start."""
        self._expects_bulk = True
        try:
            yield
        finally:
            self._expects_bulk = False

    @abc.abstractmethod
    def scores(self, z: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """The final scores (m,) for z (m, draws). A failure gives NaN.

        The uint32 seeds are (m, 2), or (m, steps + 1, 2) to give init and each step its own.
        """

    def slopes(self, z: np.ndarray, seeds: np.ndarray) -> np.ndarray | None:
        """The gradients of the scores, (m, draws); None if the model has none to give."""
        return None

    def taken(self, z: np.ndarray, seeds: np.ndarray) -> np.ndarray | None:
        """Which numbers these paths take, if many turns of a loop may go unused."""
        return None

    def wide_scores(self, z: np.ndarray, seeds: np.ndarray) -> np.ndarray | None:
        """The scores with float64 in place of float32; None if there is no wider float."""
        return None

    @property
    def resolutions(self) -> tuple[float, ...]:
        """Each spacing at which the model may round."""
        return (self.resolution,)

    def lack_digits(self, z: np.ndarray) -> np.ndarray:
        """Which paths are known to have a draw so near 1 that its float cannot place it."""
        return np.zeros(len(z), bool)

    @property
    def has_courses(self) -> bool:
        """Whether the paths are short and narrow enough to be shown whole."""
        return 0 < self.n_inputs <= _MOST_SHOWN and self.draws.n_steps <= _LONGEST_SHOWN

    def courses(self, z: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """The inputs at every time, (m, steps + 1, inputs), if it `has_courses`."""
        raise NotImplementedError

    def led(
        self, feedback: Feedback, z: np.ndarray, seeds: np.ndarray, leads: bool
    ) -> tuple[np.ndarray, ...]:
        """The scores, the z, what feedback saw (m, steps, inputs), and the logs that undo it.

        If it `leads`, the z given for the steps are only the noise that it draws theirs from.
        `n_inputs` must not be 0.
        """
        raise NotImplementedError

    def stay_fresh(self, z: np.ndarray, seeds: np.ndarray) -> bool:
        """Whether the steered program is the model along these paths too.

        If not, the next `Paths` of the call leave the draws at fault alone.
        """
        return True


def _led_path(fed: Fed, draws: Draws, feedback: Feedback, leads: Any, z: Any, seed: Any) -> Any:
    (first, later), times = draws.split(z), jnp.arange(draws.n_steps, dtype=jnp.int32)
    score = functools.partial(fed.as_written, "score")

    def step(state: Any, row: Any) -> Any:
        t, given = row
        key, inputs = key_at(seed, t), inputs_of(state, score(state, t), t)
        uniforms = own_uniforms(key, len(given)).at[0].set(jax.scipy.special.ndtr(given))
        factors = favours(feedback, inputs, t)
        z, cell = drawn(factors, uniforms)
        z, cell = jnp.where(leads, z, given), jnp.where(leads, cell, cell_of(given))
        state = fed.call("step", draws.step, z, key, state, t).state
        return state, (z, inputs, log_favour(factors, cell))

    start = fed.call("init", draws.init, first, key_at(seed, -1)).state
    state, (later, inputs, logs) = jax.lax.scan(step, start, (times, later))
    return score(state, jnp.int32(draws.n_steps)), jnp.append(first, later), inputs, -logs.sum()


def _path(
    fed: Fed, draws: Draws, shows: bool, z: jax.Array, seed: jax.Array, by: Any = operator.call
) -> tuple[Any, Any]:
    """The final score, and if it `shows` them, the inputs at every time. `by` makes each call."""
    (first, later), key = draws.split(z), functools.partial(key_at, seed)
    score = functools.partial(by, functools.partial(fed.as_written, "score"))
    call = lambda name, *xs: by(functools.partial(fed.call, name, getattr(draws, name)), *xs)[0]
    show = lambda x, t: inputs_of(x, score(x, t), t) if shows else None

    def step(state: Any, row: Any) -> Any:
        t, z = row
        return call("step", z, key(t), state, t), show(state, t)

    state = call("init", first, key(-1))
    times, end = jnp.arange(draws.n_steps, dtype=jnp.int32), jnp.int32(draws.n_steps)
    state, course = jax.lax.scan(step, state, (times, later))
    return score(state, end), jax.tree.map(lambda *rows: jnp.vstack(rows), course, show(state, end))


def _taken_by_path(fed: Fed, draws: Draws, z: jax.Array, seed: jax.Array) -> jax.Array:
    def call(name: str, z: jax.Array, *inputs: Any) -> tuple[Any, jax.Array]:
        state, taken = fed.call(name, getattr(draws, name), z, *inputs)
        return state, jnp.ones(z.shape, bool) if taken is None else taken

    (first, later), times = draws.split(z), jnp.arange(draws.n_steps, dtype=jnp.int32)
    step = lambda state, row: call("step", row[1], key_at(seed, row[0]), state, row[0])
    state, of_start = call("init", first, key_at(seed, -1))
    return jnp.append(of_start, jax.lax.scan(step, state, (times, later))[1])


def _wide_path(fed: Fed, draws: Draws, z: jax.Array, seed: jax.Array) -> jax.Array:
    """The final score. The model is traced as it was written, and only then widened."""
    with jax.enable_x64(False):
        key = key_at(seed, 0)
        inputs = {"init": (key,), "step": (key, fed.template, TIME), "score": (fed.template, TIME)}
        programs = {name: fed.read(name, *xs, opens_all=True)[0] for name, xs in inputs.items()}
        supplies = {name: fed.supplies(name, getattr(draws, name)) for name in ("init", "step")}
    supplies["score"] = [Supply(site._replace(start=-1)) for site in programs["score"].sites]
    run = lambda name, z, *xs: programs[name].run(Feed(supplies[name], z, Wide()), list(xs))
    step = lambda state, row: (run("step", row[1], key_at(seed, row[0]), *state, row[0]), None)
    (first, later), times = draws.split(z), jnp.arange(draws.n_steps, dtype=jnp.int32)
    state = jax.lax.scan(step, run("init", first, key_at(seed, -1)), (times, later))[0]
    return run("score", first, *state, jnp.int32(draws.n_steps))[0]


def _fed(structure: Any, leaves: list[Any], seeds: Any) -> Fed:
    return Fed(structure.unflatten(leaves), key_at(seeds[0], 0))


@jax.jit
def _n_inputs(model: Model, seed: jax.Array) -> Fixed:
    template = state_template(model, key_at(seed, 0))
    return Fixed(len(jax.eval_shape(lambda x, t: inputs_of(x, jnp.zeros(()), t), template, TIME)))


# These take a model in two parts, since to flatten it for each call would take as long as the call.
@functools.partial(Compiled, n_static=2, brief=True)
def _led(
    draws: Draws, structure: Any, leaves: Any, feedback: Feedback, leads: Any, z: Any, seeds: Any
) -> Any:
    path = functools.partial(_led_path, _fed(structure, leaves, seeds), draws, feedback, leads)
    return jax.vmap(path)(z, seeds)


@functools.partial(Compiled, n_static=3, brief=True)
def _scores(draws: Draws, shows: bool, structure: Any, leaves: Any, z: Any, seeds: Any) -> Any:
    return jax.vmap(functools.partial(_path, _fed(structure, leaves, seeds), draws, shows))(
        z, seeds
    )


@functools.partial(Compiled, n_static=2, brief=True)
def _taken(draws: Draws, structure: Any, leaves: Any, z: Any, seeds: Any) -> Any:
    path = functools.partial(_taken_by_path, _fed(structure, leaves, seeds), draws)
    return jax.vmap(path)(z, seeds)


@functools.partial(Compiled, n_static=2, brief=True)
def _slopes(draws: Draws, structure: Any, leaves: Any, z: Any, seeds: Any) -> Any:
    """The gradients, and the cost of one in paths. Or else None, and the reason."""
    fed = _fed(structure, leaves, seeds)
    whole = lambda z, seed, by=operator.call: _path(fed, draws, False, z, seed, by)[0]
    of_a_step = n_reals(fed.template) + max(width(draws.init), width(draws.step))
    if of_a_step < draws.size:
        forwards, passes = functools.partial(whole, by=linearised), of_a_step
    else:
        forwards, passes = functools.partial(linearised, whole), draws.size
    ways = [(whole, _COST_OF_A_SLOPE)] + [(forwards, passes + 1)] * (passes <= _MOST_PASSES)
    for function, cost in ways:
        try:
            return jax.vmap(jax.grad(function))(z, seeds), Fixed(cost)
        except REFUSALS as error:
            reason = str(error).strip().splitlines()[0]
    return None, Fixed(reason)


@functools.partial(Compiled, n_static=2, rare=True)
def _wide_scores(draws: Draws, structure: Any, leaves: Any, z: Any, seeds: Any) -> Any:
    with jax.enable_x64(False):
        fed = _fed(structure, leaves, seeds)
    return jax.vmap(functools.partial(_wide_path, fed, draws))(z, seeds)


class TracedPaths(Paths):
    """The paths of a `Model`, by programs that serve every threshold and every value of args."""

    can_slide = True

    def __init__(self, model: Model, rng: np.random.Generator, refuted: dict[int, str]) -> None:
        """`refuted` holds the sites that have failed a proof in this call, and gains any more."""
        leaves, structure = jax.tree.flatten(model)
        self._model, self._dtype = (structure, jax.device_put(leaves)), f"float{float_bits()}"
        self._in_bulk, self._refuted = 0, refuted
        self.resolution = float(np.finfo(self._dtype).eps)
        self._prove = functools.partial(prove, model, rng=rng.spawn(1)[0])
        self.n_inputs = _n_inputs.eval_shape(model, np.zeros(2, np.uint32)).value
        reading = reading_of(model)
        self.sources = tuple(spot.source for spot in reading.spots[: reading.of["step"].stop])
        census = census_of(model)
        self.count += census.paths
        while True:
            self.draws = reading.draws(refuted, census)
            sites = self.draws.init + self.draws.step
            self.long_loops = tuple(sites[i] for i in census.varying if sites[i].is_steered)
            shape = len(_SURVEY_SCALES), self.draws.size
            z = rng.standard_normal(shape, np.float32) * _SURVEY_SCALES[:, None]
            proof = self._prove(self.draws, z)
            self.count += proof.paths
            if not (proof.refuted or proof.declined):
                return
            refuted |= proof.declined | proof.refuted

    def stay_fresh(self, z: np.ndarray, seeds: np.ndarray) -> bool:
        if not len(z):
            return True
        proof = self._prove(self.draws, z[np.linspace(0, len(z) - 1, FEW // 2).astype(int)])
        self.count += proof.paths
        self._refuted |= proof.refuted
        return not proof.refuted

    @functools.cached_property
    def _lanes(self) -> int:
        """The paths in one call of a small program. Those that only fill it up are not counted."""
        if on_cpu():
            return FEW
        z, seeds = np.zeros((1, self.draws.size), self._dtype), np.zeros((1, 2), np.uint32)
        path = _scores.plain.trace(self.draws, False, *self._model, z, seeds).jaxpr.jaxpr
        fitting = _NUMBERS_THAT_FILL // max(largest_array(path), z.size, 1)
        return min(max(fitting // FEW * FEW, FEW), _MOST_LANES)

    def _is_bulk(self, z: np.ndarray) -> bool:
        """Whether these paths should go to a large program."""
        self._in_bulk += len(z) * (len(z) >= MANY)
        steps = self._in_bulk * (self.draws.n_steps + _STEPS_OF_A_CALL)
        repays = self._in_bulk > _PATHS_FOR_A_LARGE_PROGRAM and steps > _STEPS_FOR_A_LARGE_PROGRAM
        return (repays or self._expects_bulk) and MANY * z.shape[1] <= _MOST_NUMBERS

    def _in_calls(
        self, call: Any, z: np.ndarray, seeds: np.ndarray, cost: int, is_bulk: bool = False
    ) -> Any:
        results, start, total, few = [], 0, len(z), self._lanes
        many = MANY if is_bulk and few == FEW else few
        rows = np.minimum(np.arange(total + -total % few), total - 1)
        z, seeds = z[rows].astype(self._dtype, copy=False), seeds[rows]
        while start < total:
            n = many if total - start >= many else few
            results.append(call(z[start : start + n], seeds[start : start + n]))
            start += n
        self.count += cost * (total + -total % FEW)
        return np.concatenate(to_host(results), dtype=float)[:total]

    def scores(self, z: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        def call(z: np.ndarray, seeds: np.ndarray) -> jax.Array:
            shows = self.has_courses and len(z) == self._lanes  # Which saves a compilation.
            return _scores(self.draws, shows, *self._model, z, seeds)[0]

        return self._in_calls(call, z, seeds, 1, self._is_bulk(z))

    def taken(self, z: np.ndarray, seeds: np.ndarray) -> np.ndarray | None:
        if not (len(z) and self.long_loops):
            return None
        call = lambda z, seeds: _taken(self.draws, *self._model, z, seeds)
        return np.asarray(self._in_calls(call, z, seeds, 1) > 0)

    def wide_scores(self, z: np.ndarray, seeds: np.ndarray) -> np.ndarray | None:
        if self._dtype == "float64":
            return None
        self.count += len(z)
        with jax.enable_x64(True):
            return np.asarray(_wide_scores(self.draws, *self._model, z.astype(float), seeds))

    def courses(self, z: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        call = lambda z, seeds: _scores(self.draws, True, *self._model, z, seeds)[1]
        return self._in_calls(call, z, seeds, 1)

    def slopes(self, z: np.ndarray, seeds: np.ndarray) -> np.ndarray | None:
        first = z[np.zeros(self._lanes, int)].astype(self._dtype), seeds[np.zeros(self._lanes, int)]
        found, note = _slopes.plain.eval_shape(self.draws, *self._model, *first)
        if found is None:
            self.why_no_slopes = note.value
            return None
        self.cost_of_a_slope = note.value
        call = lambda z, seeds: _slopes(self.draws, *self._model, z, seeds)[0]
        return self._in_calls(call, z, seeds, note.value, self._is_bulk(z))

    def led(
        self, feedback: Feedback, z: np.ndarray, seeds: np.ndarray, leads: bool
    ) -> tuple[np.ndarray, ...]:
        feedback, parts = jax.device_put(feedback), []
        for start in range(0, len(z), LED):
            rows = np.minimum(np.arange(start, start + LED), len(z) - 1)
            inputs = z[rows].astype(self._dtype), seeds[rows]
            parts.append(_led(self.draws, *self._model, feedback, leads, *inputs))
        self.count, parts = self.count + LED * len(parts), to_host(parts)
        scores, z, seen, logs = (np.concatenate(x)[: len(z)] for x in zip(*parts, strict=True))
        return (
            scores.astype(float),
            z.astype(np.float32),
            seen.astype(np.float32),
            logs.astype(float),
        )
