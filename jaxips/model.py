"""The Markov chain, as the user describes it: one particle at a time."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxips import checks
from jaxips.pytree import arguments, pytree, static


class ModelError(ValueError):
    """A model failed during a run: it gave NaN, or its simulator stopped.

    Where one particle is to blame, the error holds its case. For a `Model`,
    `model.step(error.key, error.state, error.time, *model.args)` replays it; for an
    `ExternalModel`, pass `numpy.random.default_rng(error.seed)` in place of the key.

    Attributes:
        state: The state before the step. None if the start failed.
        time: The `t` that the step was given. None if the start failed.
        key: The key that the step or the start was given, for a `Model`.
        seed: The seed of the generator that it was given, for an `ExternalModel`.
    """

    state: Any = None
    time: int | None = None
    key: Any = None
    seed: Any = None


def _check_description(model: "Model | ExternalModel", source: str) -> None:
    object.__setattr__(model, "n_steps", checks.count("n_steps", model.n_steps))
    object.__setattr__(model, "args", checks.argument_tuple(model.args))
    n_args, count = len(model.args), ", n" if getattr(model, "batched", False) is True else ""
    checks.function("init", model.init, f"{source}{count}, *args", n_args)
    checks.function("step", model.step, f"{source}, state, t, *args", n_args)
    checks.function("score", model.score, "state, t, *args", n_args)


@pytree
class Model:
    """A Markov chain that JAX can trace. The functions describe one particle.

    Attributes:
        init: `init(key, *args)` draws the state at time 0, any pytree of arrays.
        step: `step(key, state, t, *args)` moves from time t to t + 1, for t = 0 … n_steps − 1.
        score: `score(state, t, *args)` is the real number that events are about.
        n_steps: The number of steps.
        args: Parameters of the three functions. They are traced, so new values do not
            recompile, and `jax.vmap` can map over them.
    """

    init: Callable[..., Any] = static()
    step: Callable[..., Any] = static()
    score: Callable[..., Any] = static()
    n_steps: int = static()
    args: tuple[Any, ...] = arguments(default=())

    def __post_init__(self) -> None:
        _check_description(self, "key")


@dataclasses.dataclass(frozen=True, eq=False)
class ExternalModel:
    """A Markov chain that JAX cannot trace: NumPy, SciPy or another program.

    Attributes:
        init: `init(rng, *args)` draws the state at time 0, any picklable object. `rng` is a
            `numpy.random.Generator`, and must be the only source of randomness.
        step: `step(rng, state, t, *args)` moves from time t to t + 1. It may change `state`.
        score: `score(state, t, *args)` is the real number that events are about.
        n_steps: The number of steps.
        args: Parameters of the three functions.
        batched: Whether the three functions take many particles at once. A state is then a
            pytree of arrays with a first axis of particles, `init(rng, n, *args)` draws n of
            them, and `score` returns n numbers. Records and potentials still see one particle.
        batch_size: The most particles in one such call. Each call has one generator, so the
            result depends on this number, and not on the number of workers.
    """

    init: Callable[..., Any]
    step: Callable[..., Any]
    score: Callable[..., Any]
    n_steps: int
    args: tuple[Any, ...] = ()
    batched: bool = dataclasses.field(default=False, kw_only=True)
    batch_size: int = dataclasses.field(default=4096, kw_only=True)

    def __post_init__(self) -> None:
        _check_description(self, "rng")
        if not isinstance(self.batched, bool):
            raise TypeError(
                f"batched must be True or False, but got {self.batched!r}. "
                "The number of particles in a call is batch_size."
            )
        object.__setattr__(self, "batch_size", checks.count("batch_size", self.batch_size))


def check_model(model: Any) -> None:
    """Refuse what is not a model."""
    if not isinstance(model, Model | ExternalModel):
        raise TypeError(
            f"model must be a jaxips.Model or a jaxips.ExternalModel, but got {model!r}. "
            "If it is a function that builds one, call it."
        )


def traced_only(model: Any, refusal: str) -> Model:
    """Return a `Model`, and refuse an `ExternalModel` in these words."""
    check_model(model)
    if not isinstance(model, Model):
        raise TypeError(refusal)
    return model


@dataclasses.dataclass(frozen=True)
class UniformStep:
    """A step written as a function of uniform numbers, which allows `sampling="rqmc"`.

    Pass it as the `step` of a `Model`.

    Attributes:
        move: `move(u, state, t, *args)`, where `u` has shape (n_uniforms,) and 0 < u < 1.
        n_uniforms: How many uniform numbers one step needs.
    """

    move: Callable[..., Any]
    n_uniforms: int

    def __post_init__(self) -> None:
        checks.function("move", self.move, "u, state, t, *args")
        object.__setattr__(self, "n_uniforms", checks.count("n_uniforms", self.n_uniforms))

    def __call__(self, key: jax.Array, state: Any, t: Any, *args: Any) -> Any:
        """Make the move with independent uniforms drawn from `key`."""
        return self.move(_uniforms_of_a_step(key, self.n_uniforms), state, t, *args)


# Steering knows these two by their names, as it knows JAX's samplers.
@functools.partial(jax.jit, static_argnums=1)
def _uniforms_of_a_step(key: jax.Array, n: int) -> jax.Array:
    return open_uniform(jax.random.bits(key, (n,), f"uint{float_bits()}"))


@jax.jit
def normal_from(u: jax.Array) -> jax.Array:
    """The standard normal quantile of a uniform number."""
    return math.sqrt(2) * jax.lax.erf_inv(2 * u - 1)


def uniform_step_of(model: Model | ExternalModel) -> UniformStep:
    """The model's step, which quasi-random moves need to be a `UniformStep`."""
    if not (isinstance(model, Model) and isinstance(model.step, UniformStep)):
        raise ValueError(
            'sampling="rqmc" needs a jaxips.Model whose step is a function of uniform numbers. '
            "Pass step=jaxips.UniformStep(move, n_uniforms)."
        )
    return model.step


def open_uniform(bits: jax.Array) -> jax.Array:
    """Map random words to floats of their width, symmetric about 1/2 and never 0 or 1."""
    info = jnp.finfo(f"float{8 * bits.dtype.itemsize}")
    one = jnp.ones((), info.dtype).view(bits.dtype)
    from_one_to_two = ((bits >> (info.bits - info.nmant)) | one).view(info.dtype)
    return from_one_to_two - (1 - float(info.eps) / 2)


def float_bits() -> int:
    """The width of JAX's default float: 32, or 64 if the user has enabled it."""
    return 8 * jax.dtypes.canonicalize_dtype(float).itemsize
