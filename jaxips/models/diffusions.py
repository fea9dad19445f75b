"""Diffusions: the Ornstein–Uhlenbeck process exactly, and any other by Euler's scheme."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxips import checks
from jaxips.engine.traced.template import tracing
from jaxips.model import Model, UniformStep, normal_from
from jaxips.models.walk import origin, position

# A `UniformStep` holds all its numbers in memory at once. Longer steps draw them as they go.
_MOST_UNIFORMS = 32


def _stationary_start(key: jax.Array, dt: Any, rate: Any, sigma: Any) -> jax.Array:
    return sigma / jnp.sqrt(2 * rate) * jax.random.normal(key)


def _relax(u: jax.Array, x: jax.Array, t: Any, dt: Any, rate: Any, sigma: Any) -> jax.Array:
    spread = sigma * jnp.sqrt(-jnp.expm1(-2 * rate * dt) / (2 * rate))
    # The factor exp(−rate · dt) itself would round a slow decay away.
    return x + (x * jnp.expm1(-rate * dt) + spread * normal_from(u[0]))


def ornstein_uhlenbeck(
    n_steps: int = 50,
    dt: float = 0.1,
    rate: float = 1.0,
    sigma: float = 1.0,
    *,
    stationary: bool = False,
) -> Model:
    """The process dX = −rate · X dt + σ dW, in exact steps. The score is X itself.

    The model's `args` are (dt, rate, sigma).

    Args:
        n_steps: The number of steps.
        dt: The time that one step spans.
        rate: The inverse of the correlation time.
        sigma: The strength of the noise.
        stationary: Whether to start from the stationary law N(0, σ² / (2 rate)), and not from 0.
    """
    args = tuple(map(checks.positive, ("dt", "rate", "sigma"), (dt, rate, sigma)))
    init = _stationary_start if stationary else origin
    return Model(init, UniformStep(_relax, 1), position, n_steps, args)


@dataclasses.dataclass(frozen=True)
class _Euler:
    """A step that is a function of a key. Equal ones share a compiled program."""

    drift: Callable[..., Any]
    diffusion: Callable[..., Any]
    dt: float
    substeps: int
    noise_shape: tuple[int, ...]

    def advance(self, normals: Callable[[Any], jax.Array], x: Any, t: Any, *args: Any) -> Any:
        """Make the substeps; `normals(k)` is the noise of the k-th."""
        h = self.dt / self.substeps

        def substep(k: jax.Array, x: jax.Array) -> jax.Array:
            time = jnp.asarray(t, float) * self.dt + jnp.asarray(k, float) * h
            scale = jnp.asarray(self.diffusion(x, time, *args), float)
            # By default a GPU would round the factors of a matrix product to ten bits.
            mix = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)
            kick = mix(scale, normals(k)) if scale.ndim > x.ndim else scale * normals(k)
            return x + h * jnp.asarray(self.drift(x, time, *args), float) + math.sqrt(h) * kick

        return jax.lax.fori_loop(0, self.substeps, substep, jnp.asarray(x, float))

    def __call__(self, key: jax.Array, x: Any, t: Any, *args: Any) -> Any:
        normals = lambda k: jax.random.normal(jax.random.fold_in(key, k), self.noise_shape)
        return self.advance(normals, x, t, *args)


class _UniformEuler(_Euler):
    """The same step, as a function of uniform numbers."""

    def __call__(self, u: jax.Array, x: Any, t: Any, *args: Any) -> Any:
        normals = normal_from(u).reshape(self.substeps, *self.noise_shape)
        return self.advance(lambda k: normals[k], x, t, *args)


def _shape(name: str, function: Callable[..., Any], *arguments: Any) -> tuple[int, ...]:
    with tracing(name):
        result = jax.eval_shape(function, *arguments)
    if not isinstance(result, jax.ShapeDtypeStruct):
        raise TypeError(
            f"{name} must return one number or array, but returned a {type(result).__name__}. "
            "Stack its parts with jnp.array."
        )
    return result.shape


def _noise_shape(model: Model, drift: Any, diffusion: Any) -> tuple[int, ...]:
    """The shape of dW, which that of the diffusion decides."""
    shape = _shape("init", lambda key: model.init(key, *model.args), jax.random.key(0))
    point = (jnp.zeros(shape), jnp.zeros(()))
    drift_shape = _shape("drift", lambda x, time: drift(x, time, *model.args), *point)
    scale_shape = _shape("diffusion", lambda x, time: diffusion(x, time, *model.args), *point)
    if drift_shape not in ((), shape):
        raise ValueError(f"drift must return the state's shape {shape}, but gave {drift_shape}.")
    if scale_shape in ((), shape):
        return shape
    if len(shape) == 1 and scale_shape[:-1] == shape:
        return scale_shape[-1:]
    raise ValueError(
        f"diffusion must return one number, the state's shape {shape}, or for a vector of d "
        f"numbers a matrix (d, m), but gave {scale_shape}."
    )


def sde(
    init: Callable[..., Any],
    drift: Callable[..., Any],
    diffusion: Callable[..., Any],
    score: Callable[..., Any],
    n_steps: int,
    dt: float,
    *,
    substeps: int = 1,
    args: tuple[Any, ...] = (),
) -> Model:
    """The Itô equation dX = drift dt + diffusion dW, by the Euler–Maruyama scheme.

    Error bars do not include the scheme's own error, which shrinks with dt / substeps. A step
    that needs at most 32 normal numbers is a `UniformStep`, and allows `sampling="rqmc"`.

    Args:
        init: `init(key, *args)` draws X at time 0, one number or array.
        drift: `drift(x, time, *args)` has the shape of x. `time` runs from 0 to n_steps × dt.
        diffusion: `diffusion(x, time, *args)` is a number, or has the shape of x, and scales
            an independent noise on each component; or it is a matrix (d, m) that mixes m noises.
        score: `score(x, t, *args)`, where t counts steps as in any `Model`.
        n_steps: The number of steps. Selections and events see X only between steps.
        dt: The time that one step spans.
        substeps: The number of Euler steps in each.
        args: Parameters of the four functions.
    """
    checks.function("drift", drift, "x, time, *args")
    checks.function("diffusion", diffusion, "x, time, *args")
    dt, substeps = checks.number("dt", dt, 0, math.inf), checks.count("substeps", substeps)
    model = Model(init, _Euler(drift, diffusion, dt, substeps, ()), score, n_steps, args)
    noise_shape = _noise_shape(model, drift, diffusion)
    scheme = (drift, diffusion, dt, substeps, noise_shape)
    n_uniforms = substeps * math.prod(noise_shape)
    if n_uniforms > _MOST_UNIFORMS:
        return dataclasses.replace(model, step=_Euler(*scheme))
    return dataclasses.replace(model, step=UniformStep(_UniformEuler(*scheme), n_uniforms))
