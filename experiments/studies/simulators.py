"""Models written with other people's libraries: `python -m experiments.studies.simulators`."""

import functools
import math
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np
from scipy import linalg, stats

import jaxips
from experiments.studies.chains import Case, itself
from experiments.tables import publish_parts, table

NOISE, DT, SUBSTEPS = 0.19, 1 / 16, 4
SEEDS = 3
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


def pole(is_stock: bool) -> Case:
    """The manual's cart-pole, of no known value. Unless stock, `stop_gradient` does nothing."""
    import gymnax

    env, params = gymnax.make("CartPole-v1")
    gains, stop = np.array([0.05, 0.1, 2.0, 0.4]), jax.lax.stop_gradient

    def control(key: jax.Array, state: Any, t: Any) -> Any:
        sensor, motor, own = jax.random.split(key, 3)
        seen = env.get_obs(state) + 0.02 * jax.random.normal(sensor, (4,))
        push = jax.numpy.tanh(gains @ seen) / 2 + 0.065 * jax.random.normal(motor)
        with mock.patch("jax.lax.stop_gradient", stop if is_stock else lambda x: x):
            return env.step_env(own, state, 0.5 + push, params)[1]

    start = lambda key: env.reset_env(key, params)[1]
    model = jaxips.Model(start, control, lambda state, t: abs(state.theta), 200)
    return Case(jaxips.running_max(model), {"above": params.theta_threshold_radians}, math.nan)


CASES: dict[str, tuple[Callable[[], Case], float]] = {
    "double well, plain JAX": (well_in_jax, 0.05),
    "diffrax, `UnsafeBrownianPath`": (lambda: well_in_diffrax("unsafe"), 0.05),
    "diffrax, `VirtualBrownianTree`": (lambda: well_in_diffrax("tree"), 0.05),
    "ShARK, plain JAX": (lambda: relaxing(False), 0.05),
    "diffrax, ShARK with its Lévy area": (lambda: relaxing(True), 0.05),
    "cart-pole without `stop_gradient`": (lambda: pole(False), 0.05),
    "gymnax's cart-pole": (lambda: pole(True), 0.05),
    "thinning in a `while_loop`": (thinned, 0.05),
    "SimPy, a queue of 18": (queue_in_simpy, 0.1),
}


def cost() -> str:
    """The default call on each, over a few seeds."""
    rows = []
    for name, (make, rel_error) in CASES.items():
        model, event, exact, _ = make()
        found = [jaxips.estimate(i, model, **event, rel_error=rel_error) for i in range(SEEDS)]
        total, error = sum(x.value for x in found), math.hypot(*(x.std_error for x in found))
        counts = f"{sum(x.reliable for x in found)} of {SEEDS}"
        steps = f"{np.median([x.model_steps for x in found]):.1e}"
        known = "" if math.isnan(exact) else f"{exact:.3g}"
        rows.append([name, known, f"{total / SEEDS:.3g} ± {error / total:.1%}", counts, steps])
        print(*rows[-1], sep=" | ", flush=True)
    return table(["model", "exact", "mean", "reliable", "median steps"], rows)


if __name__ == "__main__":
    publish_parts("studies.simulators", "simulators.md", [cost])
