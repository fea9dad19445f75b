"""Generated NumPy programs, steered and plain: `python -m experiments.studies.numpy_programs`.

A program is a step of one to three draws. It runs under a plan that shifts its numbers, and the
weighted law of what it drew must be that of plain NumPy, column by column and in pairs, with the
same types and shapes. Each draw is also compared by itself, on a larger sample.
"""

import argparse
import collections
import functools
import math
import warnings
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special, stats

import jaxips
from jaxips.engine.generator.fed import FedGenerator
from jaxips.engine.generator.rarer import N_NUMBERS
from jaxips.engine.generator.tape import WIDE, Tape
from jaxips.engine.runners.opening import open_runner
from jaxips.methods.steering.mixture import Mixture

Rng = np.random.Generator
N_STEERED, N_PLAIN, N_OF_ONE_DRAW = 256, 512, 20_000
Z = 6  # Standard errors. The study makes about a million comparisons.
SHIFT = 0.8  # The length of a plan's shift.


def positive(r: Rng, most: float = 12) -> float:
    """An everyday number, or one of up to so many powers of ten either way."""
    return float(10 ** r.uniform(*((-1, 1) if r.random() < 0.5 else (-most, most))))


def signed(r: Rng, most: float = 12) -> float:
    """The same, of either sign."""
    return positive(r, most) * float(r.choice([-1, 1]))


def chance(r: Rng) -> float:
    """Often very near 0 or 1."""
    return float(r.choice([r.random(), 10 ** -r.uniform(0, 19), 1 - 10 ** -r.uniform(0, 16)]))


def trials(r: Rng) -> tuple[int, float]:
    """A binomial law, often of very many trials and few successes or failures."""
    n = int(10 ** r.uniform(0, r.choice([2, 18.9])))
    few = min(positive(r, 2) / n, 1)
    return n, float(r.choice([chance(r), few, 1 - few]))


def ordered(r: Rng, n: int) -> tuple[float, ...]:
    """Rising numbers."""
    return tuple(np.cumsum([signed(r, 6), *(positive(r, 6) for _ in range(n - 1))]).tolist())


def urn(r: Rng) -> tuple[int, int, int]:
    """The good, the bad and the drawn."""
    good, bad = (int(10 ** r.uniform(0, r.choice([2, 8.9]))) for _ in range(2))
    return good, bad, int((good + bad) ** r.random())


def bounds(r: Rng) -> tuple[int, int]:
    """Of a few integers, or of a seed."""
    low = int(signed(r, 18))
    return low, low + math.ceil(10 ** r.uniform(0, r.choice([1, 3, 12])))


NONE, ONE, TWO = lambda r: (), lambda r: (positive(r),), lambda r: (positive(r), positive(r))
PLACED = lambda r: (signed(r), positive(r))
PARAMETERS: dict[str, Callable[[Rng], tuple[Any, ...]]] = {
    **dict.fromkeys(("standard_normal", "random", "standard_exponential", "standard_cauchy"), NONE),
    **dict.fromkeys(("exponential", "pareto", "weibull", "rayleigh", "power", "chisquare"), ONE),
    **dict.fromkeys(("standard_gamma", "standard_t"), ONE),
    **dict.fromkeys(("gamma", "beta", "f", "wald", "noncentral_chisquare"), TWO),
    **dict.fromkeys(("normal", "gumbel", "laplace", "logistic", "vonmises"), PLACED),
    "lognormal": lambda r: (signed(r, 2), positive(r, 2)),
    "uniform": lambda r: ordered(r, 2),
    "triangular": lambda r: ordered(r, 3),
    "integers": bounds,
    "geometric": lambda r: (chance(r),),
    "poisson": lambda r: (positive(r, 18.9),),
    "binomial": trials,
    "hypergeometric": urn,
    "zipf": lambda r: (1 + positive(r, 2.5),),
    "logseries": lambda r: (min(chance(r), 1 - 1e-16),),
    "noncentral_f": lambda r: tuple(positive(r, 4) for _ in range(3)),
    "negative_binomial": lambda r: (positive(r, 6), max(chance(r), 1e-9)),
}
IN_FLOAT32 = ("standard_normal", "random", "standard_exponential", "standard_gamma")


class Draw(NamedTuple):
    """One sampler at fixed parameters."""

    name: str
    args: tuple[Any, ...]
    options: dict[str, Any]

    def __call__(self, rng: Rng, size: Any, as_arrays: bool = False) -> Any:
        args = [np.full(size or (), x) for x in self.args] if as_arrays else self.args
        return getattr(rng, self.name)(*args, size=size, **self.options)


def a_draw(r: Rng) -> Draw:
    """Any sampler."""
    name = str(r.choice(sorted(PARAMETERS)))
    is_short = name in IN_FLOAT32 and r.random() < 0.4
    return Draw(name, PARAMETERS[name](r), {"dtype": np.float32} if is_short else {})


# Each form gives one number for each of n particles. With no batch, `lead` is () and else (n,).
def scalar(rng: Rng, draw: Draw, lead: tuple[int, ...]) -> Any:
    """The plainest."""
    return draw(rng, lead or None)


def of_arrays(rng: Rng, draw: Draw, lead: tuple[int, ...]) -> Any:
    """The last of a matrix, from parameters that are arrays."""
    return draw(rng, (*lead, 2, 3), as_arrays=True)[..., -1, -1]


def spawned(rng: Rng, draw: Draw, lead: tuple[int, ...]) -> Any:
    """From children and a grandchild."""
    first, second = rng.spawn(2)
    return np.maximum(draw(second.spawn(1)[0], lead), draw(first, lead))


def counted(rng: Rng, draw: Draw, lead: tuple[int, ...]) -> Any:
    """The highest of a random number of draws, made in one flat array."""
    counts = np.atleast_1d(1 + rng.poisson(0.3, lead))
    return np.maximum.reduceat(draw(rng, (counts.sum(),)), counts.cumsum() - counts).reshape(lead)


def redrawn(rng: Rng, draw: Draw, lead: tuple[int, ...]) -> Any:
    """Drawn again and again, on a shrinking array."""
    values = np.atleast_1d(draw(rng, lead))
    left = np.arange(len(values))
    while len(left := left[rng.normal(size=len(left)) > 0.8]):
        values[left] = np.maximum(values[left], draw(rng, (len(left),)))
    return values.reshape(lead)


def branched(rng: Rng, draw: Draw, lead: tuple[int, ...]) -> Any:
    """A second draw, made only if some particle needs it."""
    needs, first = rng.random(lead) > 0.9, draw(rng, lead)
    return np.where(needs, draw(rng, lead), first) if np.any(needs) else first


def across(rng: Rng, draw: Draw, lead: tuple[int, ...]) -> Any:
    """With the particles on the last axis."""
    return draw(rng, (5, *lead))[1]


def by_rank(rng: Rng, draw: Draw, lead: tuple[int, ...]) -> Any:
    """Handed out in the order of an earlier draw."""
    order = np.argsort(np.atleast_1d(rng.normal(size=lead)))
    return np.atleast_1d(draw(rng, lead))[order].reshape(lead)


def in_blocks(rng: Rng, draw: Draw, lead: tuple[int, ...]) -> Any:
    """Handed out backwards, but only in a large batch."""
    values = draw(rng, lead)
    return values[::-1] if np.size(values) > 40 else values


# These draw a vector or an order for each particle, and use the sampler only for their parameters.
def of_shares(rng: Rng, draw: Draw, lead: tuple[int, ...]) -> Any:
    """The second of three shares."""
    return rng.dirichlet(_three(draw), lead or None)[..., 1]


def of_trials(rng: Rng, draw: Draw, lead: tuple[int, ...]) -> Any:
    """Two of three counts."""
    chances = _three(draw) / _three(draw).sum()
    return rng.multinomial(rng.integers(40, size=lead), chances) @ [0, 1, 41]


def of_colours(rng: Rng, draw: Draw, lead: tuple[int, ...]) -> Any:
    """The same, from an urn."""
    colours = np.ceil(3 * _three(draw) ** 0.5).astype(int)
    return rng.multivariate_hypergeometric(colours, colours.sum() // 2, lead or None) @ [0, 1, 41]


def of_orders(rng: Rng, draw: Draw, lead: tuple[int, ...]) -> Any:
    """Orders and choices without replacement."""
    if lead:
        return rng.permuted(np.tile(np.arange(5), (*lead, 1)), axis=1)[:, :2] @ [5, 1]
    rng.shuffle(items := [0, 1, 2])
    weighted = rng.choice(3, 2, replace=False, p=_three(draw) / _three(draw).sum())[1]
    return np.array([items[0], rng.permutation(4)[2], weighted, rng.choice(6, 3, False)[2]]).sum()


def _three(draw: Draw) -> np.ndarray:
    return _three_for(draw.args)


@functools.cache
def _three_for(args: tuple[Any, ...]) -> np.ndarray:
    r = np.random.default_rng(zlib.crc32(repr(args).encode()))
    return np.array([positive(r, 5) for _ in range(3)])


FORMS = (scalar, scalar, of_arrays, spawned, counted, redrawn, branched, across, by_rank, in_blocks)
FORMS += (of_shares, of_trials, of_colours, of_orders)


class Program(NamedTuple):
    """A step whose state is its draws, and a number for their types and shapes."""

    parts: list[tuple[Callable[..., Any], Draw]]
    batched: bool

    def __call__(self, rng: Rng, x: np.ndarray, t: int) -> np.ndarray:
        lead = x.shape[:-1]
        values = [form(rng, draw, lead) for form, draw in self.parts]
        kinds = [(np.asarray(value).dtype.char, np.shape(value) == lead) for value in values]
        return np.array([*values, np.full(lead, zlib.crc32(repr(kinds).encode()))], float).T

    def model(self) -> jaxips.ExternalModel:
        """The chain of this one step."""
        init = lambda rng, *n: np.zeros((*n, len(self.parts) + 1))
        return jaxips.ExternalModel(init, self, lambda x, t: x[..., -1], 1, batched=self.batched)


def generated(seed: int) -> Program:
    """The program of this number."""
    r = np.random.default_rng(seed)
    parts = [(FORMS[r.integers(len(FORMS))], a_draw(r)) for _ in range(r.integers(1, 4))]
    return Program(parts, bool(r.random() < 0.5))


def _near(x: Any, side: int, dtype: Any) -> Any:
    """Past the neighbours of x, to which another formula might round."""
    with np.errstate(all="ignore"):
        return x + side * np.nan_to_num(4 * np.spacing(abs(np.asarray(x, dtype))), posinf=0)


def _sample_agrees(draw: Draw, seed: int) -> bool | None:
    rng, n = np.random.default_rng(seed), N_OF_ONE_DRAW // 8
    z = rng.standard_normal(n * N_NUMBERS.get(draw.name, 1))
    tape = Tape({f"rng.{draw.name}": [(0, len(z))]}, z, None)
    values = draw(FedGenerator(np.random.PCG64(seed), tape), n)
    if not tape.fed_all:
        return None
    return bool(stats.ks_2samp(values, draw(rng, 8 * n), method="asymp").pvalue > special.ndtr(-Z))


def draw_agrees(draw: Draw, seed: int) -> bool | None:
    """Whether the draws for given z are quantiles of NumPy's. None if it is left alone."""
    z = np.linspace(-3.2, 3.2, 65)
    if draw.name in (*N_NUMBERS, "vonmises"):  # No quantile functions. An angle wraps round.
        return _sample_agrees(draw, seed)
    tape = Tape({f"rng.{draw.name}{ending}": [(0, len(z))] for ending in ("", WIDE)}, z, None)
    values = draw(FedGenerator(np.random.PCG64(seed), tape), len(z))
    if not tape.fed_all:
        return None
    sample, share = np.sort(draw(np.random.default_rng(seed), N_OF_ONE_DRAW)), special.ndtr(z)
    is_whole = sample.dtype.kind == "i"
    low, high = (values if is_whole else _near(values, side, sample.dtype) for side in (-1, 1))
    below, within = (np.searchsorted(sample, *x) / len(sample) for x in ((low,), (high, "right")))
    slack = Z * np.sqrt(share * (1 - share) / len(sample))
    return bool(np.all((below <= share + slack) & (within >= share - slack)))


def program_agrees(program: Program, seed: int, n: int = N_STEERED) -> bool | None:
    """Whether a steered run has the law of plain NumPy. None if nothing in it is steered."""
    model, rng = program.model(), np.random.default_rng(seed)
    with open_runner(model) as runner:
        draws = runner.paths(rng).draws
    if not draws.size:
        return None
    centre = np.full((1, draws.size), SHIFT / math.sqrt(draws.size), np.float32)
    run = jaxips.simulate(seed, model, Mixture.around(centre, np.zeros(1)).frozen(draws, 1.0, 0), n)
    steered, weights = np.stack(list(run.states)), special.softmax(np.asarray(run.log_weights))
    lead, calls = ((4 * n,), 1) if program.batched else ((), max(N_PLAIN, n))
    plain = np.vstack([program(rng, model.init(rng, *lead), 0) for _ in range(calls)])
    levels = np.quantile(np.nan_to_num(plain), [0.2, 0.5, 0.8], axis=0, method="lower")

    def events(x: np.ndarray) -> np.ndarray:
        above = np.nan_to_num(x)[:, None] > levels
        both = above[:, 1] & np.roll(above[:, 1], 1, 1)
        return np.hstack([*above.swapaxes(0, 1), both, x[:, -1:] == plain[0, -1]])

    seen, exact = weights @ events(steered), events(plain).mean(0)
    between = np.clip((seen + exact) / 2, 0.02, 0.98)
    variance = np.maximum(
        weights**2 @ (events(steered) - exact) ** 2, between * (1 - between) * (weights**2).sum()
    )
    variance += between * (1 - between) / len(plain)
    return bool(np.all(abs(seen - exact) <= Z * np.sqrt(variance)))


def study(seeds: range) -> tuple[collections.Counter[str], list[int]]:
    """The counts of each outcome, and the programs that disagree."""
    counts, wrong = collections.Counter[str](), []
    words = {True: "agree", False: "disagree", None: "left alone"}
    for seed in seeds:
        program = generated(seed)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.filterwarnings("ignore", "Clones never part")  # A law may have one value.
            verdicts = [("draws", draw_agrees(draw, seed)) for _, draw in program.parts]
            try:
                verdicts.append(("programs", program_agrees(program, seed)))
            except jaxips.ModelError:
                rng = np.random.default_rng(seed)
                gives_nan = any(np.isnan(draw(rng, 10**5)).any() for _, draw in program.parts)
                counts["programs where NumPy too gives NaN"] += gives_nan
                verdicts += [("programs", False)] * (not gives_nan)
        counts.update(f"{what} {words[verdict]}" for what, verdict in verdicts)
        wrong += [seed] * any(verdict is False for _, verdict in verdicts)
    return counts, wrong


def main() -> None:
    """Print the counts, with float64 off and on."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--programs", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    for is_on in (False, True):
        with jax.enable_x64(is_on):
            counts, wrong = study(range(options.first, options.first + options.programs))
        print(f"JAX {jax.__version__}, NumPy {np.__version__}, float64 {'on' if is_on else 'off'}")
        print(*(f"  {what}: {count}" for what, count in sorted(counts.items())), sep="\n")
        for seed in wrong:
            print(f"  disagrees: {seed}, {generated(seed)}", flush=True)


if __name__ == "__main__":
    main()
