"""Continuous-time chains of counts, by Gillespie's direct method."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxips import checks
from jaxips.engine.cpu import threefry
from jaxips.engine.cpu.fence import apart
from jaxips.engine.cpu.scalarize import SMALL, scalarize
from jaxips.engine.traced.template import tracing
from jaxips.model import Model, ModelError
from jaxips.models.wide import without_overflow
from jaxips.path_scores import RunningMax
from jaxips.potentials import one_number

# Whole numbers have no NaN, so a state that failed has this for its counts, and a NaN score.
_FAILED = np.iinfo(np.int32).min
_MOST_COUNTED = 2**30
_FEWEST_FLOATS = 64  # In a jump's share of the total rate. With fewer it is off by 1% or more.


class _Midway(NamedTuple):
    """A particle between two times of the grid."""

    counts: Any  # A tuple of numbers if they are few, which a CPU moves much faster.
    peak: Any
    left: Any  # The time until the next point of the grid. NaN if these counts gave a bad rate.
    owed: Any  # What rounding has kept from being taken off it, since a wait may be far shorter.


def _floats(rates: Any) -> jax.Array:
    return jnp.atleast_1d(jnp.asarray(rates, float))


@dataclasses.dataclass(frozen=True)
class _Jumps:
    """The model's functions. Equal ones share a compiled program."""

    start: tuple[int, ...]
    changes: tuple[tuple[int, ...], ...]
    rates: Callable[..., Any]
    score: Callable[..., Any]
    dt: float
    peak: bool

    def _rates(self, x: jax.Array, args: tuple[Any, ...]) -> jax.Array:
        with tracing("rates"):
            rates = without_overflow(lambda x: _floats(self.rates(x, *args)), x)
        if rates.shape != (len(self.changes),):
            raise ValueError(
                f"rates must return one number for each of the {len(self.changes)} rows of "
                f"changes, but returned shape {rates.shape}."
            )
        return rates

    def _score(self, x: jax.Array, args: tuple[Any, ...]) -> jax.Array:
        with tracing("score"):
            score = without_overflow(lambda x: one_number("score", self.score(x, *args)), x)
        return jnp.where(x[0] == _FAILED, jnp.nan, score)

    def check(self, x: jax.Array, args: tuple[Any, ...]) -> None:
        """Name the first jump whose rate is not one, unless the rates are being traced."""
        rates = self._rates(x, args)
        for j, rate in enumerate(() if checks.is_traced(rates) else np.asarray(rates)):
            if not 0 <= rate < np.inf:
                raise ModelError(
                    f"Jump {j}, which adds {list(self.changes[j])}, has the rate {rate:g} at the "
                    f"counts {np.asarray(x).tolist()}. A rate must be finite and not negative; "
                    "make it 0 where the jump cannot happen."
                )

    def warn_of_lost_jumps(self, x: jax.Array, args: tuple[Any, ...]) -> None:
        """One uniform number chooses the jump, so a small enough share is rounded away."""
        if checks.is_traced(found := self._rates(x, args)):
            return
        rates, info = np.asarray(found), jnp.finfo(found.dtype)
        for j in np.flatnonzero((rates > 0) & (rates < _FEWEST_FLOATS * info.eps * rates.sum())):
            remedy = ' Call jax.config.update("jax_enable_x64", True) first.' * (info.bits < 64)
            warnings.warn(
                f"Jump {j} has a share of {rates[j] / rates.sum():.2g} in the total rate at the "
                f"start, which {info.dtype} cannot resolve, so an event that needs it will get a "
                f"wrong probability.{remedy}",
                stacklevel=3,
            )

    def _choose(self, now: _Midway, u: jax.Array, args: tuple[Any, ...]) -> tuple[Any, Any]:
        """The kind of the next jump, for a uniform `u`; and the total rate, NaN if one is bad."""
        rates = self._rates(jnp.asarray(now.counts), args)
        few = len(rates) <= SMALL
        ends = jnp.stack(list(itertools.accumulate(rates))) if few else jnp.cumsum(rates)
        passed = ends >= (1 - u) * ends[-1]  # A jump of rate zero is never the first to pass.
        kind = (~passed).astype(jnp.int32).sum() if few else jnp.argmax(passed & (rates > 0))
        return kind, jnp.where((rates >= 0).all() & (ends[-1] < jnp.inf), ends[-1], jnp.nan)

    def _jump(self, now: _Midway, kind: jax.Array, wait: jax.Array, args: Any) -> _Midway:
        changes = np.array(self.changes, np.int32)
        if len(changes) <= SMALL:  # A look-up would keep a CPU from vectorising.
            change = sum(jnp.where(kind == j, row, 0) for j, row in enumerate(changes))
        else:
            change = jnp.asarray(changes)[kind]
        # A wait that passes the grid is dropped. Waits have no memory, so that is exact.
        due = wait + now.owed
        left = now.left - due
        owed = due - (now.left - left)
        change = jnp.where(left > 0, change, 0)
        before = jnp.asarray(now.counts)
        x = before + change
        if np.abs(changes).max() > 1:  # By ones it would take 2**30 jumps.
            left = jnp.where(((x < before) != (change < 0)).any(), jnp.nan, left)
            x = jnp.where(jnp.isnan(left), before, x)
        peak = jnp.maximum(now.peak, self._score(x, args)) if self.peak else None
        return _Midway(tuple(x) if isinstance(now.counts, tuple) else x, peak, left, owed)

    def _state(self, x: jax.Array, peak: Any, args: tuple[Any, ...]) -> Any:
        score = self._score(x, args)
        return RunningMax(x, score, jnp.maximum(peak, score)) if self.peak else x

    def init(self, key: jax.Array, *args: Any) -> Any:
        return self._state(jnp.array(self.start, jnp.int32), -jnp.inf, args)

    def step(self, key: jax.Array, state: Any, t: Any, *args: Any) -> Any:
        x, peak = (state.state, state.maximum) if self.peak else (state, None)
        x = jnp.asarray(x, jnp.int32)
        # The engine's own rewriting does not reach inside a loop.
        fast = scalarize if threefry.can_unroll() else lambda function: function
        choose = fast(lambda now, u: self._choose(now, u, args))
        jump = fast(lambda now, kind, wait: self._jump(now, kind, wait, args))

        def advance(carry: tuple[jax.Array, _Midway]) -> tuple[jax.Array, _Midway]:
            i, now = carry
            wait = jax.random.exponential(jax.random.fold_in(key, i))
            u = jax.random.uniform(jax.random.fold_in(key, i + 1))

            def decide() -> tuple[jax.Array, jax.Array]:
                kind, total = choose(now, u)
                return kind, jnp.where(total == 0, jnp.inf, wait / total)

            return i + 2, jump(now, *apart(decide))  # Or each count would decide anew.

        left = jnp.where(x[0] == _FAILED, jnp.nan, self.dt).astype(float)
        now = _Midway(tuple(x) if len(x) <= SMALL else x, peak, left, jnp.zeros_like(left))
        _, now = jax.lax.while_loop(lambda carry: carry[1].left > 0, advance, (jnp.uint32(0), now))
        x = jnp.asarray(now.counts)
        if not checks.is_traced(now) and np.isnan(now.left) and x[0] != _FAILED:
            self.check(x, args)
            raise ModelError(
                f"A jump takes the counts {np.asarray(x).tolist()} beyond 2**31, which is the "
                "most that they can hold. Count in larger units, or let the rates fall to 0."
            )
        return self._state(jnp.where(jnp.isnan(now.left), _FAILED, x), now.peak, args)

    def final(self, state: Any, t: Any, *args: Any) -> jax.Array:
        return state.maximum if self.peak else self._score(state, args)


@dataclasses.dataclass(frozen=True)
class _Method:
    """One function of `jumps`. Bound methods of equal objects do not compare equal."""

    jumps: _Jumps
    name: str

    def __call__(self, *args: Any) -> Any:
        return getattr(self.jumps, self.name)(*args)


def _whole_numbers(name: str, value: Any) -> np.ndarray:
    array = checks.reals(name, value, finite=True)
    if checks.is_traced(array) or (array % 1).any() or (np.abs(array) > _MOST_COUNTED).any():
        raise ValueError(f"{name} must hold fixed whole numbers up to 2**30, but got {value!r}.")
    return array.astype(int)


def jump_process(
    start: Any,
    changes: Any,
    rates: Callable[..., Any],
    score: Callable[..., Any],
    *,
    duration: float,
    n_steps: int = 50,
    peak: bool = False,
    args: tuple[Any, ...] = (),
) -> Model:
    """A continuous-time chain of counts, such as a reaction network, simulated exactly.

    One step of the model makes all the jumps of a time `duration / n_steps`. The grid is where
    particles can be selected, and changes no probability. The state is the vector of counts.
    They are integers, but a sum or a product of them in `rates` or `score` never overflows.

    Args:
        start: The counts at time 0.
        changes: A row for each kind of jump, which it adds to the counts.
        rates: `rates(x, *args)` gives the rate of each kind at the counts x. Where all are 0 the
            chain stays put. A negative or NaN rate is an error that names the jump.
        score: `score(x, *args)` is the number that events are about.
        duration: The time that all the steps span.
        n_steps: The number of steps.
        peak: Whether the score is the highest so far, over every jump. The state then has the
            fields of `running_max`'s: `state` (the counts), `score` and `maximum`.
        args: Parameters of `rates` and `score`.
    """
    start = np.atleast_1d(_whole_numbers("start", start))
    changes = _whole_numbers("changes", changes)
    changes = changes[:, None] if changes.ndim == 1 and start.size == 1 else changes
    if start.ndim != 1 or changes.shape[1:] != start.shape or not changes.size:
        raise ValueError(
            "changes must have a row for each kind of jump, as long as the vector start, but "
            f"their shapes are {changes.shape} and {start.shape}."
        )
    checks.function("rates", rates, "x, *args")
    checks.function("score", score, "x, *args")
    if not isinstance(peak, bool):
        raise TypeError(f"peak must be True or False, but got {peak!r}.")
    dt = checks.number("duration", duration, 0, np.inf) / checks.count("n_steps", n_steps)
    rows = tuple(map(tuple, changes.tolist()))
    jumps = _Jumps(tuple(start.tolist()), rows, rates, score, dt, peak)
    # As in a run, where a whole number among the args is JAX's and not Python's.
    as_traced = lambda x: jnp.asarray(x) if type(x) is int else x
    given = jax.tree.map(as_traced, checks.argument_tuple(args))
    jumps.check(jnp.array(start, jnp.int32), given)
    jumps.warn_of_lost_jumps(jnp.array(start, jnp.int32), given)
    init, step, final = (_Method(jumps, name) for name in ("init", "step", "final"))
    return Model(init, step, final, n_steps, args)
