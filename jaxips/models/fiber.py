"""Polarization-mode dispersion in an optical fibre: random sections, or white noise."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxips import checks
from jaxips.model import Model, UniformStep, normal_from
from jaxips.models.walk import finite


def cos_sin_of_turn(u: jax.Array) -> tuple[jax.Array, jax.Array]:
    """cos 2πu and sin 2πu."""
    return jnp.cos(2 * math.pi * u), jnp.sin(2 * math.pi * u)


def add_section(r: jax.Array, axis: jax.Array, u: jax.Array, sigma: Any) -> jax.Array:
    """Rotate r about the unit vector `axis` by the angle 2πu, and add σ · axis."""
    cos, sin = cos_sin_of_turn(u)
    return r * cos + jnp.cross(axis, r) * sin + axis * ((axis * r).sum() * (1 - cos) + sigma)


def _cosine(u: jax.Array) -> jax.Array:
    # One number gives both cos θ and the sign of sin θ. Without that sign the chain drifts.
    v = 2 * u[0] - 1
    cos = 2 * jnp.abs(v) - 1
    return jnp.array([cos, jnp.where(v < 0, -1, 1) * jnp.sqrt((1 - cos) * (1 + cos)), 0])


def _uniform(u: jax.Array) -> jax.Array:
    return jnp.array([*cos_sin_of_turn(u[0]), 0])


def _isotropic(u: jax.Array) -> jax.Array:
    z = 2 * u[0] - 1
    cos, sin = cos_sin_of_turn(u[2])
    radius = jnp.sqrt((1 - z) * (1 + z))
    return jnp.array([radius * cos, radius * sin, z])


@dataclasses.dataclass(frozen=True)
class _AxisLaw:
    """A law of Ω, as a function of a section's uniforms. u[1] is left for the rotation."""

    axis: Callable[[jax.Array], jax.Array]
    n_uniforms: int

    def move(self, u: jax.Array, r: jax.Array, t: Any, sigma: Any) -> jax.Array:
        return add_section(r, self.axis(u), u[1], sigma)

    def biased_move(
        self, u: jax.Array, r: jax.Array, t: Any, sigma: Any, bias: Any
    ) -> tuple[jax.Array, jax.Array]:
        """Pick one of a ring of candidates for Ω, each of which alone has the true law.

        The ratio of the fair chance of the pick to its biased chance then undoes the bias
        exactly, for any law, with no normalizing integral.
        """
        shifts = jnp.asarray(_CANDIDATES[:, : self.n_uniforms], u.dtype)
        axes = jax.vmap(self.axis)((u[None, :-1] + shifts) % 1)
        direction = r / jnp.maximum(delay(r, t), jnp.finfo(u.dtype).tiny)
        log_chances = jax.nn.log_softmax(bias * (axes * direction[None]).sum(1))
        ends = jnp.cumsum(jnp.exp(log_chances))
        pick = (ends[:-1] < u[-1] * ends[-1]).sum()
        return add_section(r, axes[pick], u[1], sigma), -math.log(len(axes)) - log_chances[pick]


_CANDIDATES = np.arange(34)[:, None] * np.array([1, 0, 21]) % 34 / 34  # A Fibonacci lattice.
_AXIS_LAWS = {
    "cosine": _AxisLaw(_cosine, 2),
    "uniform": _AxisLaw(_uniform, 2),
    "isotropic": _AxisLaw(_isotropic, 3),
}


def no_dispersion(key: jax.Array, *args: Any) -> jax.Array:
    """The vector r at the start of a fibre."""
    return jnp.zeros(3)


def delay(r: jax.Array, t: Any, *args: Any) -> jax.Array:
    """The differential group delay |r|."""
    return jnp.sqrt((r * r).sum())


def pmd_fiber(n_sections: int = 15, sigma: float = 0.5, axis: str = "cosine") -> Model:
    """A fibre of random sections. The state is r in R³, and the score is the delay |r|.

    Each section does r ← R r + σΩ, where R rotates about Ω by a uniform angle.

    Args:
        n_sections: The number of sections.
        sigma: The delay of one section. It is the model's only entry in `args`.
        axis: The law of Ω. "cosine" is (cos θ, sin θ, 0) with cos θ uniform and a random sign
            on sin θ, as in Del Moral and Garnier (2005); "uniform" has θ uniform; "isotropic"
            is uniform on the sphere.
    """
    law = _AXIS_LAWS[checks.choice("axis", axis, _AXIS_LAWS)]
    step = UniformStep(law.move, law.n_uniforms)
    n_sections = checks.count("n_sections", n_sections)
    return Model(no_dispersion, step, delay, n_sections, (checks.positive("sigma", sigma),))


def biased_fiber(
    bias: float, n_sections: int = 15, sigma: float = 0.5, axis: str = "cosine"
) -> Model:
    """`pmd_fiber` twisted for `jaxips.importance_sampling`: each axis leans towards r.

    The model's `args` are (sigma, bias).

    Args:
        bias: An axis Ω is favoured by exp(bias · Ω · r / |r|). It plays the part of ασ.
        n_sections: The number of sections.
        sigma: The delay of one section.
        axis: The law of Ω before the bias, as in `pmd_fiber`.
    """
    fair = pmd_fiber(n_sections, sigma, axis)
    law = _AXIS_LAWS[axis]
    step = UniformStep(law.biased_move, law.n_uniforms + 1)
    return dataclasses.replace(fair, step=step, args=(*fair.args, finite("bias", bias)))


def _white_noise(u: jax.Array, r: jax.Array, t: Any, sigma: Any, omega: Any, dz: Any) -> jax.Array:
    kick = sigma * jnp.sqrt(dz) * normal_from(u)
    size = delay(kick, t)
    return add_section(r, kick / size, omega * size / (2 * math.pi), size)


def pmd_white_noise(
    n_steps: int = 15, length: float = 5.0, sigma: float = 0.5, omega: float = 1.0
) -> Model:
    """The Stratonovich equation dr = σω (∘dW) × r + σ dW from r = 0. The score is |r|.

    Each step solves the equation exactly along a straight piece of W. The law of |r| is then
    Maxwellian, with variance σ² × length on each axis, for any ω and any number of steps.
    The model's `args` are (sigma, omega, length / n_steps).

    Args:
        n_steps: The number of steps.
        length: The length of the fibre. The default matches E|r|² of `pmd_fiber()`.
        sigma: The strength of the noise.
        omega: The frequency.
    """
    dz = checks.positive("length", length) / checks.count("n_steps", n_steps)
    args = (checks.positive("sigma", sigma), finite("omega", omega), dz)
    return Model(no_dispersion, UniformStep(_white_noise, 3), delay, n_steps, args)
