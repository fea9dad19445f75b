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

MOST_INPUTS = 64  # A larger state is left out, unless the user sums it up in features.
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
_SQUARES_UP_TO = 3.0  # Standard deviations; beyond, a square goes on as a straight line.


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, numbers.Real):
        return True
    types = (jnp.floating, jnp.integer, jnp.bool)
    return hasattr(leaf, "dtype") and any(jnp.issubdtype(leaf.dtype, kind) for kind in types)


def readings(state: Any, t: Any, features: Callable[..., Any] | None) -> Any:
    """The numbers of one state that a potential may depend on, as a vector.

    For a running maximum the first is the present score, which leads in place of the maximum.
    """
    first, rest = [], state
    if isinstance(state, RunningMax):
        first, rest = [state.score], state.state
    if isinstance(rest, Absorbing):
        rest = rest.state
    leaves = [
        x for x in jax.tree.leaves(features(state, t) if features else rest) if _is_numeric(x)
    ]
    if not features and sum(map(np.size, leaves)) > MOST_INPUTS:
        leaves = []
    if checks.is_traced(t):
        return jnp.concatenate(
            [jnp.zeros(0), *(jnp.ravel(x).astype(float) for x in first + leaves)]
        )
    # The state of an external model may vary in size, and a record may not.
    vector = np.concatenate([np.zeros(0), *(np.ravel(x).astype(float) for x in first + leaves)])
    return vector if features else np.pad(vector, (0, MOST_INPUTS + 1 - len(vector)))


def terms(z: jax.Array, bends: jax.Array, curved: bool) -> list[jax.Array]:
    """The functions that U is a sum of, for standardised inputs z whose first is the score.

    They are z; then, if `curved`, hinges in the score and products of the inputs. Each grows
    at most linearly, so that a fit cannot blow up where it had no data.
    """
    if not curved:
        return [z]
    near = jnp.clip(z, -_SQUARES_UP_TO, _SQUARES_UP_TO)
    n = len(z) if len(z) <= MOST_INPUTS_FOR_PRODUCTS else 1
    products = [z[i] * near[i:n] + near[i] * (z[i:n] - near[i:n]) for i in range(n)]
    return [z, jnp.maximum(z[0] - bends, 0), *products]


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
    telescopes: ClassVar[bool] = True

    @property
    def kind(self) -> str:
        """The family of functions that U was chosen from."""
        return KINDS[int(self._kind)]

    def look(self, parent: Any, state: Any, t: Any) -> Any:
        if not (self._columns or self._absorbing):
            return None
        seen = readings(state.state if isinstance(state, Watched) else state, t, self.features)
        if len(seen) <= max(self._columns, default=0):
            raise ValueError(
                f"This potential was tuned on a state of {max(self._columns, default=0) + 1} or "
                f"more numbers, and this model's has {len(seen)}. Tune one for this model."
            )
        return seen

    def weigh(self, seen: Any, score: jax.Array, t: Any) -> jax.Array:
        row = lambda table: jnp.asarray(table)[t]
        lead = seen[0] if self._absorbing else score
        inputs = jnp.stack([lead, *(seen[i] for i in self._columns)])
        z = (warp(inputs, self._logs, jnp) - row(self._center)) / row(self._scale)
        # An infinite score, as of a failure, counts as a typical one: neither lost nor spread.
        z = jnp.clip(jnp.where(jnp.isfinite(z), z, 0), -1e6, 1e6)
        value, coefficients, start = row(self._offset), row(self._coefficients), 0
        for block in terms(z, row(self._bends), self._curved):
            value += (block * coefficients[start : start + len(block)]).sum()
            start += len(block)
        value = jnp.minimum(value, row(self._cap))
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


def trimmed(potential: TunedPotential) -> TunedPotential:
    """The same potential without the terms that its family does not use, so that it runs faster."""
    kind = int(potential._kind)
    if kind == SQUARE or kind >= QUADRATIC:
        return potential
    n = 1 + len(potential._columns) * (kind == LINEAR)
    return dataclasses.replace(
        potential,
        _center=potential._center[:, :n],
        _scale=potential._scale[:, :n],
        _coefficients=potential._coefficients[:, :n],
        _columns=potential._columns[: n - 1],
        _logs=tuple(i for i in potential._logs if i < n),
        _curved=False,
        features=potential.features if n > 1 or potential._absorbing else None,
    )
