"""Rare events that other people set.

The one-step problems are from otbenchmark, of the OpenTURNS project. Those named RP come from
TNO's black-box reliability challenge. Each chain's docstring names its paper.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize, special, stats

import jaxips
from experiments.studies.chains import Case, itself

ROOT_2 = math.sqrt(2)
# The relative standard errors of the right values that come from sampling, not from quadrature.
UNCERTAINTY = {"Schorlepp's equation": 0.007, "Au and Beck's oscillator": 0.009}


class Law(NamedTuple):
    """An input, as `location + scale * draw`, or the exponential of that for a lognormal."""

    kind: str
    location: float
    scale: float

    def draw(self, key: jax.Array) -> jax.Array:
        """One value, from JAX's sampler."""
        sampler = getattr(jax.random, "normal" if self.kind == "lognormal" else self.kind)
        value = self.location + self.scale * sampler(key)
        return jnp.exp(value) if self.kind == "lognormal" else value

    def in_scipy(self) -> Any:
        """The frozen law of `scipy.stats`."""
        if self.kind == "lognormal":
            return stats.lognorm(self.scale, scale=math.exp(self.location))
        family = {"normal": stats.norm, "uniform": stats.uniform, "gumbel": stats.gumbel_r}
        return family[self.kind](self.location, self.scale)

    def in_openturns(self) -> Any:
        """The distribution of OpenTURNS."""
        import openturns as ot

        kind, location, scale = self
        if kind == "uniform":
            return ot.Uniform(location, location + scale)
        if kind == "gumbel":
            return ot.Gumbel(scale, location)
        return (ot.LogNormal if kind == "lognormal" else ot.Normal)(location, scale)


STANDARD = Law("normal", 0.0, 1.0)


def normal(mean: float = 0.0, deviation: float = 1.0) -> Law:
    """The normal law."""
    return Law("normal", mean, deviation)


def uniform(low: float, high: float) -> Law:
    """The uniform law."""
    return Law("uniform", low, high - low)


def lognormal(mean: float, deviation: float) -> Law:
    """The lognormal law with this mean and standard deviation."""
    variance = math.log1p((deviation / mean) ** 2)
    return Law("lognormal", math.log(mean) - variance / 2, math.sqrt(variance))


def gumbel(mean: float, deviation: float) -> Law:
    """The law of maxima with this mean and standard deviation."""
    scale = deviation * math.sqrt(6) / math.pi
    return Law("gumbel", mean - np.euler_gamma * scale, scale)


class Problem(NamedTuple):
    """Failure is `limit_state(xp, *inputs) < 0`, where `xp` is NumPy or `jax.numpy`."""

    limit_state: Callable[..., Any]
    inputs: tuple[Law, ...]
    exact: float

    def model(self) -> jaxips.Model:
        """One step that draws the inputs and returns the limit state."""

        def step(key: jax.Array, state: Any, t: Any) -> jax.Array:
            count = len(self.inputs)
            if set(self.inputs) == {STANDARD}:
                return self.limit_state(jnp, *jax.random.normal(key, (count,)))
            keys = jax.random.split(key, count)
            values = [law.draw(k) for law, k in zip(self.inputs, keys, strict=True)]
            return self.limit_state(jnp, *values)

        return jaxips.Model(lambda key: 0.0, step, itself, 1)

    def external(self, batched: bool = False) -> jaxips.ExternalModel:
        """The same step in NumPy, with inputs from `scipy.stats`."""
        frozen = {law: law.in_scipy() for law in set(self.inputs)}

        def step(rng: np.random.Generator, state: Any, t: int) -> Any:
            size = len(state) if batched else None
            values = [frozen[law].rvs(size=size, random_state=rng) for law in self.inputs]
            return self.limit_state(np, *values)

        init = (lambda rng, n: np.zeros(n)) if batched else (lambda rng: 0.0)
        return jaxips.ExternalModel(init, step, itself, 1, batched=batched)

    def in_openturns(self) -> Any:
        """The `ThresholdEvent` of OpenTURNS. Its function counts the calls that it gets."""
        import openturns as ot

        many = lambda sample: self.limit_state(np, *np.asarray(sample).T)[:, None]
        function = ot.PythonFunction(len(self.inputs), 1, func_sample=many)
        inputs = ot.RandomVector(ot.JointDistribution([law.in_openturns() for law in self.inputs]))
        return ot.ThresholdEvent(ot.CompositeRandomVector(function, inputs), ot.Less(), 0.0)


def expected(function: Callable[..., Any], laws: Any, nodes: int) -> float:
    """The mean of a smooth function of independent inputs, by Gauss–Hermite quadrature."""
    z, weights = special.roots_hermitenorm(nodes)
    from_normal = lambda law: np.where(z < 0, law.ppf(special.ndtr(z)), law.isf(special.ndtr(-z)))
    values = function(*np.ix_(*(from_normal(law) for law in laws)))
    for _ in laws:
        values = values @ weights / weights.sum()
    return float(values)


def in_plane(limit_state: Callable[..., Any], x: Law = STANDARD, y: Law = STANDARD) -> Problem:
    """A problem of two normal inputs. Along lines of fixed x, bisection finds where it fails."""
    u, v = np.linspace(-8, 8, 3201), np.linspace(-8, 8, 321)
    fails = lambda u, v: limit_state(np, x.location + x.scale * u, y.location + y.scale * v) < 0
    grid = fails(u[:, None], v)
    line, cell = np.nonzero(grid[:, :-1] != grid[:, 1:])
    low, high, leaving = v[cell], v[cell + 1], grid[line, cell]
    for _ in range(30):
        middle = (low + high) / 2
        same = fails(u[line], middle) == leaving
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    changes = np.bincount(line, np.where(leaving, -1, 1) * special.ndtr(-low), len(u))
    exact = (grid[:, 0] + changes) @ stats.norm.pdf(u) * (u[1] - u[0])
    return Problem(limit_state, (x, y), float(exact))


def rp8() -> Problem:
    """A frame's plastic collapse: linear in six lognormal inputs."""
    inputs = (*[lognormal(120, 12)] * 4, lognormal(50, 10), lognormal(40, 8))
    *others, load, last = [law.in_scipy() for law in inputs]
    overload = lambda a, b, c, d, f: load.sf((a + 2 * b + 2 * c + d - 5 * f) / 5)
    limit_state = lambda xp, a, b, c, d, e, f: a + 2 * b + 2 * c + d - 5 * e - 5 * f
    return Problem(limit_state, inputs, expected(overload, [*others, last], 12))


def rp14() -> Problem:
    """A shaft under bending and torsion."""
    inputs = (uniform(70, 80), normal(39, 0.1), gumbel(1500, 350))
    inputs += (normal(400, 0.1), normal(250000, 35000))
    laws = [law.in_scipy() for law in inputs]

    def limit_state(xp: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
        return a - 32 / (math.pi * b**3) * xp.sqrt(c**2 * d**2 / 16 + e**2)

    def overload(a: Any, b: Any, d: Any, e: Any) -> Any:
        return laws[2].sf(4 / d * np.sqrt(np.maximum((a * math.pi * b**3 / 32) ** 2 - e**2, 0)))

    return Problem(limit_state, inputs, expected(overload, laws[:2] + laws[3:], 24))


def rp55() -> Problem:
    """Failure in bands of |x − y|, whose law is triangular."""
    quartic = lambda u: 0.2 + 0.6 * u**4 - u / ROOT_2
    line = lambda u: 5 / ROOT_2 - 2.2 - u
    limit_state = lambda xp, x, y: xp.minimum(quartic(abs(x - y)), line(abs(x - y)))
    beyond = lambda u: (1 - u / 2) ** 2
    first, second = optimize.brentq(quartic, 0, 0.6), optimize.brentq(quartic, 0.6, 2)
    exact = beyond(first) - beyond(second) + beyond(line(0))
    return Problem(limit_state, (uniform(-1, 1),) * 2, exact)


def rp63() -> Problem:
    """A paraboloid in 100 dimensions."""
    limit_state = lambda xp, first, *rest: 0.1 * (xp.stack(rest) ** 2).sum(axis=0) - 4.5 - first
    exact = expected(lambda x: stats.chi2.cdf(45 + 10 * x, 99), [stats.norm()], 100)
    return Problem(limit_state, (normal(),) * 100, exact)


def rp77() -> Problem:
    """A limit state that jumps at z = 5."""
    limit_state = lambda xp, x, y, z: xp.where(z <= 5, x - y - z, z - y)
    nodes, weights = special.roots_legendre(60)
    below, above = 1 + 4 * nodes, 9 + 4 * nodes
    density = stats.norm(4).pdf
    fails = density(below) * stats.norm.sf(10 - below, scale=math.sqrt(1.25))
    fails += density(above) * stats.norm.sf(above)
    return Problem(limit_state, (normal(10, 0.5), normal(), normal(4, 1)), 4 * fails @ weights)


def rp110() -> Problem:
    """Two ways, of which the likelier looks the poorer near the origin."""

    def limit_state(xp: Any, x: Any, y: Any) -> Any:
        first = xp.where(x <= 3.5, 0.85 - 0.1 * x, 4 - x)
        return xp.minimum(first, xp.where(y <= 2, 2.3 - y, 0.5 - 0.1 * y))

    return Problem(limit_state, (normal(),) * 2, 1 - special.ndtr(4) * special.ndtr(5))


@functools.cache
def problems() -> dict[str, Problem]:
    """The one-step problems, by name."""
    return {
        "R-S": Problem(lambda xp, r, s: r - s, (normal(4), normal(2)), special.ndtr(-ROOT_2)),
        "RP8": rp8(),
        "RP14": rp14(),
        "RP22": in_plane(lambda xp, x, y: 2.5 - (x + y) / ROOT_2 + 0.1 * (x - y) ** 2),
        "RP25": in_plane(lambda xp, x, y: xp.maximum(x**2 - 8 * y + 16, -16 * x + y + 32)),
        "RP28": in_plane(
            lambda xp, x, y: x * y - 146.14, normal(78064, 11710), normal(0.0104, 0.00156)
        ),
        "RP35": in_plane(
            lambda xp, x, y: xp.minimum(2 - y + xp.exp(-0.1 * x**2) + (0.2 * x) ** 4, 4.5 - x * y)
        ),
        "RP55": rp55(),
        "RP57": in_plane(
            lambda xp, x, y: xp.minimum(
                xp.maximum(3 - x**2 + y**3, 2 - x - 8 * y), (x + 3) ** 2 + (y + 3) ** 2 - 4
            )
        ),
        "RP63": rp63(),
        "RP77": rp77(),
        "RP110": rp110(),
        "four-branch": in_plane(
            lambda xp, x, y: xp.minimum(
                3 + 0.1 * (x - y) ** 2 - abs(x + y) / ROOT_2, 7 / ROOT_2 - abs(x - y)
            )
        ),
    }


@functools.cache
def one_step() -> dict[str, Case]:
    """The one-step problems, each as a `Model`."""
    return {name: Case(p.model(), {"below": 0}, p.exact) for name, p in problems().items()}


def one_step_external(batched: bool = False) -> dict[str, Case]:
    """The one-step problems, each as an `ExternalModel`."""
    return {
        name: Case(p.external(batched), {"below": 0}, p.exact) for name, p in problems().items()
    }


def schorlepp() -> Case:
    """The two-dimensional equation of Schorlepp, Tong, Grafke and Stadler (2023)."""
    h = 1 / 2000
    noise, decay = math.sqrt(0.5 * h) * np.array([1, 0.5]), np.exp([-h, -4 * h])

    def step(key: jax.Array, state: jax.Array, t: Any) -> jax.Array:
        x, y = state
        drift = jnp.stack([-x * y, x**2])
        return decay * (state + h * drift + noise * jax.random.normal(key, (2,)))

    model = jaxips.Model(lambda key: jnp.zeros(2), step, lambda s, t: s[0] + 2 * s[1], 2000)
    return Case(model, {"above": 3}, 8.48e-6)


def au_and_beck() -> Case:
    """The first excursion of a linear oscillator under white noise, of Au and Beck (2001)."""
    dt, frequency = 0.02, 7.85
    generator = np.array([[0, 1, 0], [-(frequency**2), -0.04 * frequency, 1], [0, 0, 0]])
    flow = linalg.expm(dt * generator)[:2]  # Of position, velocity and a constant force.
    matrix, push = flow[:, :2], flow[:, 2] * math.sqrt(2 * math.pi / dt)
    step = lambda key, x, t: matrix @ x + push * jax.random.normal(key)
    model = jaxips.Model(lambda key: jnp.zeros(2), step, lambda x, t: jnp.abs(x[0]), 1500)
    return Case(jaxips.running_max(model), {"above": 2.4}, 5.92e-7)


def t_copula() -> Case:
    """Defaults among 250 names in a t-copula, of Bassamboo, Juneja and Zeevi (2008)."""
    names, loading, own, barrier = 250, 0.25, 3 * math.sqrt(1 - 0.25**2), 0.5 * math.sqrt(250)

    def step(key: jax.Array, state: Any, t: Any) -> jax.Array:
        market, each, shock = jax.random.split(key, 3)
        value = loading * jax.random.normal(market) + own * jax.random.normal(each, (names,))
        return jnp.sum(value / jnp.sqrt(jax.random.chisquare(shock, 12.0) / 12) > barrier)

    def many_default(market: Any, squares: Any) -> Any:
        each = stats.norm.sf((barrier * np.sqrt(squares / 12) - loading * market) / own)
        return stats.binom.sf(62, names, each)

    exact = expected(many_default, [stats.norm(), stats.chi2(12)], 300)
    return Case(jaxips.Model(lambda key: 0, step, itself, 1), {"above": 63}, exact)


@functools.cache
def chains() -> dict[str, Case]:
    """The chains from papers, by name."""
    return {
        "Schorlepp's equation": schorlepp(),
        "Au and Beck's oscillator": au_and_beck(),
        "t-copula": t_copula(),
    }
