"""Models written with other people's libraries, each with a value found by other means."""

import functools
import math
from typing import Any

import jax
import numpy as np
from scipy import linalg, stats

import jaxips
from experiments.studies.chains import Case, itself

NOISE, DT, SUBSTEPS = 0.19, 1 / 16, 4
_WELL = {"above": 0.5}


@functools.cache
def _well_tail() -> float:
    """Of Euler's chain, by quadrature of its density."""
    x, width = np.linspace(-2, 2, 2000, endpoint=False) + 1e-3, 2e-3
    spread, ahead = NOISE * math.sqrt(DT), lambda x: x + (x - x**3) * DT
    moves = stats.norm.pdf(x, ahead(x)[:, None], spread) * width
    masses = stats.norm.pdf(x, -1, spread) * width
    for _ in range(16 * SUBSTEPS - 2):
        masses = masses @ moves
    return float(masses @ stats.norm.sf(0.5, ahead(x), spread))


def well_in_jax() -> Case:
    """dx = (x − x³) dt + 0.19 dW from −1, by Euler's steps: whether x >= 0.5 at time 4."""

    def step(key: jax.Array, x: jax.Array, t: Any) -> jax.Array:
        for kick in NOISE * math.sqrt(DT) * jax.random.normal(key, (SUBSTEPS,)):
            x += (x - x**3) * DT + kick
        return x

    return Case(jaxips.Model(lambda key: -1.0, step, itself, 16), _WELL, _well_tail())


def well_in_diffrax(path: str) -> Case:
    """The same chain, along an "unsafe" Brownian path or a "tree"."""
    import diffrax

    def step(key: jax.Array, x: jax.Array, t: Any) -> jax.Array:
        end = SUBSTEPS * DT
        if path == "tree":
            noise, options = diffrax.VirtualBrownianTree(0, end, DT / 4, (), key), {}
        else:
            noise, options = diffrax.UnsafeBrownianPath((), key), {"adjoint": diffrax.ForwardMode()}
        drift = diffrax.ODETerm(lambda t, x, args: x - x**3)
        terms = diffrax.MultiTerm(drift, diffrax.ControlTerm(lambda t, x, args: NOISE, noise))
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, end, DT, x, **options).ys[0]

    return Case(jaxips.Model(lambda key: -1.0, step, itself, 16), _WELL, _well_tail())


def relaxing(in_diffrax: bool) -> Case:
    """dx = −x dt + dW by ShARK, which needs the Lévy area. Its error in the tail is 0.1%."""

    def solved(key: jax.Array, x: jax.Array, t: Any) -> jax.Array:
        import diffrax

        end, area = SUBSTEPS * DT, diffrax.SpaceTimeLevyArea
        noise = diffrax.VirtualBrownianTree(0, end, DT / 4, (), key, levy_area=area)
        drift = diffrax.ODETerm(lambda t, x, args: -x)
        terms = diffrax.MultiTerm(drift, diffrax.ControlTerm(lambda t, x, args: 1.0, noise))
        return diffrax.diffeqsolve(terms, diffrax.ShARK(), 0, end, DT, x).ys[0]

    def written(key: jax.Array, x: jax.Array, t: Any) -> jax.Array:
        for w, h in jax.random.normal(key, (SUBSTEPS, 2)) * np.sqrt([DT, DT / 12]):
            first = x + h
            second = first + 5 / 6 * (w - DT * first)
            x += w - DT * (0.4 * first + 0.6 * second)
        return x

    model = jaxips.Model(lambda key: 0.0, solved if in_diffrax else written, itself, 16)
    return Case(model, {"above": 4}, stats.norm.sf(4, scale=math.sqrt(-math.expm1(-8) / 2)))


def thinned() -> Case:
    """A Poisson process of rate 8 t up to time 1, thinned from one of rate 8: 20 points or more."""

    def step(key: jax.Array, x: Any, t: Any) -> jax.Array:
        def propose(carry: Any) -> Any:
            key, time, count = carry
            key, wait, coin = jax.random.split(key, 3)
            time += jax.random.exponential(wait) / 8
            return key, time, count + ((time < 1) & (jax.random.uniform(coin) < time))

        return jax.lax.while_loop(lambda carry: carry[1] < 1, propose, (key, 0.0, 0))[2]

    return Case(
        jaxips.Model(lambda key: 0, step, itself, 1), {"above": 20}, stats.poisson.sf(19, 4)
    )


def queue_in_simpy() -> Case:
    """One server, arrivals at 0.5 and service at 1: 18 in the system at some time before 20."""
    import simpy

    def step(rng: np.random.Generator, longest: int, t: int) -> int:
        env, lengths = simpy.Environment(), [0]
        server = simpy.Resource(env)

        def customer() -> Any:
            with server.request() as turn:
                lengths.append(server.count + len(server.queue))
                yield turn
                yield env.timeout(rng.exponential(1))

        def arrivals() -> Any:
            while True:
                yield env.timeout(rng.exponential(2))
                env.process(customer())

        env.process(arrivals())
        env.run(until=20)
        return max(lengths)

    rates = np.diag([0.5] * 18, 1) + np.diag([1.0] * 17 + [0], -1)
    exact = linalg.expm(20 * (rates - np.diag(rates.sum(1))))[0, -1]
    return Case(jaxips.ExternalModel(lambda rng: 0, step, itself, 1), {"above": 18}, exact)
