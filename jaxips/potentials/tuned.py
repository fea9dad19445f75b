"""`TunedPotential`: a function of the score and the state, learned by `jaxips.tune`."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxips import checks
from jaxips.failures import Absorbing
from jaxips.path_scores import RunningMax, Watched
from jaxips.potentials import BasePotential
from jaxips.pytree import pytree, static

MOST_INPUTS = 64  # Of the state. A larger one is summed up in a forecast of the final score.
MOST_READINGS = 256  # That a pilot records. Of a larger state, neighbours are averaged.
MOST_INPUTS_FOR_PRODUCTS = 5
N_BENDS = 4
KINDS = (
    "constant α",
    "schedule of α",
    "quadratic in the score",
    "linear in the state",
    "quadratic in the state",
    "quadratic in the state, with a curve in the score",
)
CONSTANT, SCHEDULE, SQUARE, LINEAR, QUADRATIC, EVERYTHING = range(len(KINDS))
FLOOR_BELOW = 3.0  # A plane this far under a curved U takes at most a twentieth of the particles.
FAR_OUT = 50.0  # Standard deviations. An infinite input counts as this many.
_SQUARES_UP_TO = 3.0  # Standard deviations; beyond, a square goes on as a straight line.


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, numbers.Real):
        return True
    types = (jnp.floating, jnp.integer, jnp.bool)
    return hasattr(leaf, "dtype") and any(jnp.issubdtype(leaf.dtype, kind) for kind in types)


def _pooled(leaves: list[Any], most: int, xp: Any) -> list[Any]:
    """Vectors with at most `most` numbers in all, as means of blocks of neighbours."""
    total = sum(x.shape[-1] for x in leaves)
    if total <= most:
        return leaves
    if len(leaves) > most // 2:
        leaves = [xp.concatenate(leaves, -1)]
    block = total // most
    while sum(-(-x.shape[-1] // block) for x in leaves) > most:
        block += 1

    def pool(x: Any, block: int) -> Any:
        return _padded(x, -x.shape[-1] % block, xp).reshape(*x.shape[:-1], -1, block).mean(-1)

    return [pool(x, min(block, x.shape[-1])) for x in leaves]


def _padded(x: Any, count: int, xp: Any) -> Any:
    return xp.concatenate([x, xp.zeros((*x.shape[:-1], count))], -1)


def readings(state: Any, t: Any, features: Callable[..., Any] | None, *batch: int) -> Any:
    """The numbers of one state that a potential may depend on, as a vector.

    For a running maximum the first is the present score, which leads in place of the maximum.
    Given the size of a `batch` of external states, and no features, it makes a row for each.
    """
    first, rest = [], state
    if isinstance(state, RunningMax):
        first, rest = [state.score], state.state
    if isinstance(rest, Absorbing):
        rest = rest.state
    leaves = [
        x for x in jax.tree.leaves(features(state, t) if features else rest) if _is_numeric(x)
    ]
    traced = checks.is_traced(t)
    xp = jnp if traced else np
    flat = lambda x: xp.asarray(x, float).reshape(*batch, -1)
    first, leaves = ([flat(x) for x in part if np.size(x)] for part in (first, leaves))
    if not features:
        # The pilots of an external model are too small to learn from more numbers.
        leaves = _pooled(leaves, MOST_READINGS if traced else MOST_INPUTS, xp)
    vector = xp.concatenate([xp.zeros((*batch, 0)), *first, *leaves], -1)
    # The state of an external model may vary in size, and a record may not.
    return vector if traced or features else _padded(vector, MOST_INPUTS + 1 - vector.shape[-1], np)


def terms(z: Any, bends: Any, curved: bool, forecasts: bool, xp: Any) -> list[Any]:
    """The functions that U is a sum of, for standardised inputs z whose first is the score.

    They are z; then, if `curved`, hinges in the score and products of the inputs. Of many
    inputs, only the score and a forecast after it are multiplied. Each term grows at most
    linearly, so that a fit cannot blow up where it had no data.
    """
    if not curved:
        return [z]
    n = len(z) if len(z) <= MOST_INPUTS_FOR_PRODUCTS else 1 + forecasts
    near = xp.clip(z[:n], -_SQUARES_UP_TO, _SQUARES_UP_TO)
    products = [z[i] * near[i:n] + near[i] * (z[i:n] - near[i:n]) for i in range(n)]
    return [z, xp.maximum(z[0] - bends, 0), *products]


def warp(inputs: Any, logs: tuple[int, ...], xp: Any) -> Any:
    """Take the logarithm of the inputs whose numbers are in `logs`, along the last axis."""
    if not logs:
        return inputs
    chosen = np.isin(np.arange(inputs.shape[-1]), logs)
    return xp.where(chosen, xp.log(xp.maximum(inputs, 1e-37)), inputs)


@pytree
class TunedPotential(BasePotential):
    """A potential log G_t = U_t − U_{t−1}, with U learned by `jaxips.tune`.

    It holds its own times of selection. Any potential is unbiased, so it can be reused for
    nearby thresholds and parameters, on a model of the same length and state.

    Attributes:
        variance: N × relative variance for the event it was tuned for, as the pilots measured
            it; NaN if they did not reach the event.
        model_steps: The single-particle steps that the pilots took.
        features: The user's function of the state, if one was given.
    """

    # One row for each time 0 … n − 1.
    _center: Any
    _scale: Any
    _bends: Any
    _coefficients: Any
    _offset: Any
    _cap: Any
    _selections: Any
    _settled_at: Any  # A running maximum at or above this has hit, and is pushed no further.
    _kind: Any
    variance: Any
    model_steps: Any
    _columns: tuple[int, ...] = static()  # The readings that follow the score as inputs.
    _logs: tuple[int, ...] = static()
    _absorbing: bool = static()
    _curved: bool = static()
    features: Callable[..., Any] | None = static()
    _forecast: Any = None  # For each time, the weights of the readings and then a constant.
    _floor: Any = None  # For each time, the slopes and then the offset of a plane under U.
    _tie: Any = None  # Whether the score equals this is one more input.
    _sure: Any = None  # An infinite score that is a hit, and is pushed no further.
    telescopes: ClassVar[bool] = True

    @property
    def kind(self) -> str:
        """The family of functions that U was chosen from."""
        return KINDS[int(self._kind)]

    def look(self, parent: Any, state: Any, t: Any) -> Any:
        return self._read(state, t)

    def of_batch(self, states: Any, t: int, n: int) -> Any:
        return NotImplemented if self.features else self._read(states, t, n)

    def _read(self, state: Any, t: Any, *batch: int) -> Any:
        if not (self._columns or self._absorbing or self._forecast is not None):
            return None
        own = state.state if isinstance(state, Watched) else state
        seen = readings(own, t, self.features, *batch)
        n = seen.shape[-1]
        width = n if self._forecast is None else np.shape(self._forecast)[-1] - 1
        # The readings of an external model are padded, and its twin in JAX may share a potential.
        if n != width and max(n, width) != MOST_INPUTS + 1:
            raise ValueError(
                f"This potential was tuned on a state of {width} numbers, and this model's has "
                f"{n}. Tune one for this model."
            )
        if self._columns and n <= max(self._columns):
            raise ValueError(
                f"This potential was tuned on a state of {max(self._columns) + 1} or "
                f"more numbers, and this model's has {n}. Tune one for this model."
            )
        return seen

    def _inputs(self, seen: Any, score: jax.Array, t: Any) -> jax.Array:
        lead = seen[0] if self._absorbing else score
        plain = warp(jnp.stack([lead, *(seen[i] for i in self._columns)]), self._logs, jnp)
        derived = []
        if self._forecast is not None:
            weights = jnp.asarray(self._forecast)[t]
            n = min(len(weights) - 1, len(seen))
            finite = jnp.where(jnp.isfinite(seen[:n]), seen[:n], 0)
            derived.append((weights[:n] * finite).sum() + weights[-1])
        if self._tie is not None:
            derived.append((score == self._tie).astype(float))
        return jnp.concatenate([plain[:1], jnp.stack(derived), plain[1:]]) if derived else plain

    def weigh(self, seen: Any, score: jax.Array, t: Any) -> jax.Array:
        row = lambda table: jnp.asarray(table)[t]
        z = (self._inputs(seen, score, t) - row(self._center)) / row(self._scale)
        limit = jnp.where(jnp.isinf(z), FAR_OUT, 1e6)
        z = jnp.clip(jnp.where(jnp.isnan(z), 0, z), -limit, limit)
        value, coefficients, start = row(self._offset), row(self._coefficients), 0
        for block in terms(z, row(self._bends), self._curved, self._forecast is not None, jnp):
            value += (block * coefficients[start : start + len(block)]).sum()
            start += len(block)
        if self._floor is not None:
            plane = (z * row(self._floor)[:-1]).sum() + row(self._floor)[-1]
            value = jnp.maximum(value, jnp.minimum(plane, -FLOOR_BELOW))
        value = jnp.minimum(value, row(self._cap))
        if self._sure is not None:
            value = jnp.where(score == self._sure, 0, value)
        return jnp.where(score >= self._settled_at, 0, value) if self._absorbing else value

    def selects(self, t: Any) -> Any:
        return jnp.asarray(self._selections)[t]

    def check(self, n_steps: int) -> None:
        if np.shape(self._offset) != (n_steps,):
            raise ValueError(
                f"This potential was tuned for n_steps={np.shape(self._offset)[-1]}, and the "
                f"model has n_steps={n_steps}. Tune one for this model."
            )

    def __repr__(self) -> str:
        if checks.is_traced(self) or np.ndim(self._kind):
            return "TunedPotential(traced or batched)"
        n = len(self._offset)
        times = np.unique(np.linspace(0, n - 1, 7).round().astype(int)[1:])
        slopes = np.asarray(self._coefficients)[times, 0] / np.asarray(self._scale)[times, 0]
        of = "the logarithm of the score" if 0 in self._logs else "the score"
        pairs = ", ".join(f"{slope:.3g} at t={t}" for t, slope in zip(times, slopes, strict=True))
        return (
            f"TunedPotential: {self.kind}; selects at {np.sum(self._selections)} of {n} times\n"
            f"  linear term in {of}: {f'{slopes[-1]:.4g}' if self._kind == 0 else pairs}\n"
            f"  N × relative variance {float(self.variance):.3g}, "
            f"from pilots of {float(self.model_steps):.3g} model steps"
        )


def constant(
    alpha: float, zero: float, n_steps: int, variance: float, model_steps: int
) -> TunedPotential:
    """U = α (score − `zero`) at every time, with its accounts."""
    rows = lambda value, *shape: np.full((n_steps, *shape), value, float)
    return TunedPotential(
        _center=rows(zero, 1),
        _scale=rows(1 / abs(alpha), 1),
        _bends=rows(0, N_BENDS),
        _coefficients=rows(np.sign(alpha), 1),
        _offset=rows(0),
        _cap=rows(1e30),
        _selections=np.ones(n_steps, bool),
        _settled_at=np.float64(np.inf),
        _kind=np.int32(CONSTANT),
        variance=np.float64(variance),
        model_steps=np.float64(model_steps),
        _columns=(),
        _logs=(),
        _absorbing=False,
        _curved=False,
        features=None,
    )


def constant_of(potential: BasePotential | None) -> float | None:
    """The α of a tuned potential that is a constant times the score."""
    if not isinstance(potential, TunedPotential) or potential._logs or potential._kind != CONSTANT:
        return None
    return float(potential._coefficients[-1, 0] / potential._scale[-1, 0])


def trimmed(potential: TunedPotential) -> TunedPotential:
    """The same potential without the readings that its family does not use.

    One with few inputs keeps them all. They cost little, and all families then share a program.
    """
    many = len(potential._columns) >= MOST_INPUTS_FOR_PRODUCTS or potential._forecast is not None
    if not (many or potential.features) or int(potential._kind) > SCHEDULE:
        return potential
    return dataclasses.replace(
        potential,
        _center=potential._center[:, :1],
        _scale=potential._scale[:, :1],
        _coefficients=potential._coefficients[:, :1],
        _columns=(),
        _logs=(0,) if 0 in potential._logs else (),
        _curved=False,
        _forecast=None,
        _floor=None,
        _tie=None,
        features=potential.features if potential._absorbing else None,
    )
