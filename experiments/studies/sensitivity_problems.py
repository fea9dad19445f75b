"""Events whose log probability is known as a function of the parameters, so its derivative is."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxips


@dataclasses.dataclass(frozen=True)
class Problem:
    """A model, an event, and the exact log probability as a function of the model's `args`."""

    model: Any
    event: dict[str, Any]
    log_value: Callable[..., float]
    asked: Any = True
    method: Callable[..., Any] = jaxips.estimate

    def solve(self, seed: int, sensitivity: bool = True) -> Any:
        """The library's result."""
        return self.method(seed, self.model, **self.event, sensitivity=sensitivity and self.asked)

    def exact(self) -> np.ndarray:
        """The derivatives in the scalar `args` that are asked for."""
        args, slopes = np.array(self.model.args), []
        for i in np.flatnonzero(np.broadcast_to(self.asked, len(args))):
            step = 1e-4 * (abs(args[i]) or 1) * np.eye(len(args))[i]
            rise = self.log_value(*args + step) - self.log_value(*args - step)
            slopes.append(rise / (2 * step[i]))
        return np.array(slopes)


def zero(key: Any, *args: Any) -> float:
    return 0.0


def position(x: Any, t: Any, *args: Any) -> Any:
    return x


def _walk(key: Any, x: Any, t: Any, mean: Any, spread: Any) -> Any:
    return x + mean + spread * jax.random.normal(key)


def _exponentials(key: Any, x: Any, t: Any, scale: Any) -> Any:
    return x + scale * jax.random.exponential(key)


def _counts(key: Any, x: Any, t: Any, rate: Any) -> Any:
    return x + jax.random.poisson(key, rate)


def _parts(key: Any, x: Any, t: Any, p: Any) -> Any:
    return jax.random.bernoulli(key, p, (6,)).sum().astype(float)


def _reverting(key: Any, x: Any, t: Any, a: Any) -> Any:
    return a * x + 0.5 * jax.random.normal(key)


def _log_reaches(a: float) -> float:
    """By quadrature on the states below the level."""
    nodes, weights = np.polynomial.legendre.leggauss(300)
    x, weights = 7.6 * nodes - 0.4, 7.6 * weights
    moves = stats.norm.pdf(x[None], a * x[:, None], 0.5) * weights
    alive, total = stats.norm.pdf(x, 0, 0.5) * weights, stats.norm.sf(7.2 / 0.5)
    for _ in range(99):
        total, alive = total + alive @ stats.norm.sf(7.2, a * x, 0.5), alive @ moves
    return np.log(total)


_LOG_SPREADS = np.sqrt(np.log1p(np.square([0.1, 0.05, 0.01])))
_LOG_MEDIANS = np.log([0.6, 1e4, 3000]) - _LOG_SPREADS**2 / 2


def buckling(key: Any, x: Any, t: Any, b: Any, h: Any) -> Any:
    k, modulus, length = jnp.exp(_LOG_MEDIANS + _LOG_SPREADS * jax.random.normal(key, (3,)))
    return k * np.pi**2 * modulus * b * h**3 / (12 * length**2) - 1.4622e6


def log_buckles(b: float, h: float) -> float:
    powers = np.array([1, 1, -2])
    margin = powers @ _LOG_MEDIANS + np.log(np.pi**2 * b * h**3 / 12 / 1.4622e6)
    return stats.norm.logsf(margin / np.linalg.norm(powers * _LOG_SPREADS))


def _one(key: Any, *args: Any) -> float:
    return 1.0


def _gamble(key: Any, x: Any, t: Any, p: Any) -> Any:
    return x + jnp.where(jax.random.bernoulli(key, p), 1, -1)


def _queue(key: Any, x: Any, t: Any, rate: Any) -> Any:
    """One event of the uniformised queue, and the time that it takes on average."""
    arrives = jax.random.bernoulli(key, rate / (1 + rate))
    return jnp.maximum(x[0] + jnp.where(arrives, 1, -1), 0), 1 / (1 + rate) + x[1]


def _log_time_to_fill(rate: float) -> float:
    return np.log(np.cumsum(rate ** -np.arange(1.0, 31)).sum())


def _numpy_counts(rng: Any, x: Any, t: int, rate: float) -> Any:
    return x + rng.poisson(rate, len(x))


def _many(rng: Any, n: int, *args: Any) -> Any:
    return np.zeros(n)


def _chain(step: Any, n_steps: int, *args: float) -> jaxips.Model:
    return jaxips.Model(zero, step, position, n_steps, args)


_WALK = _chain(_walk, 15, 0.0, 1.0)
_log_walk = lambda mean, spread: stats.norm.logsf(27.25, 15 * mean, 15**0.5 * spread)
_log_counts = lambda rate: stats.poisson.logsf(109, 20 * rate)

NAMED = {
    "a walk's mean and spread": Problem(_WALK, {"above": 27.25}, _log_walk),
    "the scale of exponentials": Problem(
        _chain(_exponentials, 20, 1.0), {"above": 60}, lambda s: stats.gamma.logsf(60 / s, 20)
    ),
    "the rate of Poisson counts": Problem(_chain(_counts, 20, 3.0), {"above": 110}, _log_counts),
    "the chance that a part fails": Problem(
        _chain(_parts, 1, 0.01), {"above": 5}, lambda p: stats.binom.logsf(4, 6, p)
    ),
    "the memory of a watched chain": Problem(
        jaxips.running_max(_chain(_reverting, 100, 0.9)), {"above": 7.2}, _log_reaches
    ),
    "the width of a column": Problem(
        _chain(buckling, 1, 269.756, 269.756), {"below": 0}, log_buckles, (True, False)
    ),
    "a gambler's chance of a win": Problem(
        jaxips.Model(_one, _gamble, position, 10**5, (0.4,)),
        {"above": 30, "stop": lambda x, t: x <= 0},
        lambda p: np.log((1 / p - 2) / ((1 / p - 1) ** 30 - 1)),
        method=jaxips.first_passage,
    ),
    "the arrivals of a queue, for its mean time": Problem(
        jaxips.Model(lambda key, rate: (0.0, 0.0), _queue, lambda x, t, rate: x[0], 1, (0.5,)),
        {"above": 30, "home": lambda x, t: x[0] == 0, "clock": lambda x: x[1]},
        _log_time_to_fill,
        method=jaxips.mean_passage_time,
    ),
    "the walk, by selection": Problem(_WALK, {"above": 27.25, "method": "selection"}, _log_walk),
    "the Poisson counts, in NumPy": Problem(
        jaxips.ExternalModel(_many, _numpy_counts, position, 20, (3.0,), batched=True),
        {"above": 110},
        _log_counts,
    ),
}


def _started(key: Any, start: Any, *rest: Any) -> Any:
    return start


def _linear(key: Any, x: Any, t: Any, start: Any, memory: Any, spread: Any) -> Any:
    return memory * x + spread * jax.random.normal(key)


def _either_side(x: Any, t: Any, *args: Any) -> Any:
    return abs(x)


def _shocked(key: Any, x: Any, t: Any, chance: Any, size: Any) -> Any:
    switch, noise = jax.random.split(key)
    return x + jax.random.normal(noise) + size * (jax.random.uniform(switch) < chance)


def _gammas(key: Any, x: Any, t: Any, shape: Any, scale: Any) -> Any:
    return x + scale * jax.random.gamma(key, shape)


def generated(seed: int) -> tuple[str, Problem]:
    """A chain of one of four families, with random parameters, at 1e-2 to 1e-10."""
    rng, family = np.random.default_rng(seed), seed % 4
    log_p = -np.log(10) * rng.uniform(2, 10)
    if family < 2:

        def log_value(level: float, start: float, memory: float, spread: float) -> float:
            law = stats.norm(start * memory**8, spread * np.linalg.norm(memory ** np.arange(8)))
            return np.logaddexp(law.logsf(level), law.logcdf(-level) if family else -np.inf)

        args = rng.uniform(-1, 1), rng.uniform(0.7, 1.05), np.exp(rng.uniform(-2, 2))
        model = jaxips.Model(_started, _linear, (position, _either_side)[family], 8, args)
        name = ("linear chains", "linear chains, either side")[family]
    elif family == 2:

        def log_value(level: float, chance: float, size: float) -> float:
            k = np.arange(6)
            terms = stats.binom.logpmf(k, 5, chance) + stats.norm.logsf(level, size * k, 5**0.5)
            return special.logsumexp(terms)

        args = 10 ** rng.uniform(-4, -1), rng.uniform(2, 6)
        name, model = "walks with rare shocks", _chain(_shocked, 5, *args)
    else:
        log_value = lambda level, shape, scale: stats.gamma.logsf(level / scale, 4 * shape)
        args = rng.uniform(0.5, 5), np.exp(rng.uniform(-2, 2))
        name, model = "sums of gammas", _chain(_gammas, 4, *args)
    levels = np.geomspace(0.01, 1000, 4000)
    level = float(next(x for x in levels[::20] if log_value(x, *args) < log_p))
    model = dataclasses.replace(model, args=tuple(map(float, args)))
    return name, Problem(model, {"above": level}, lambda *args: log_value(level, *args))
