"""Whether the error bars hold, on chains with known answers. It writes docs/calibration.md."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

import jaxips
from experiments.studies import chains, hard_chains, random_chains, trial_chains
from experiments.studies.chains import FIBRE_TAILS, cases
from experiments.studies.outcomes import Outcomes, in_new_processes, joined, outcomes
from experiments.tables import publish_parts, table
from jaxips import models, theory
from jaxips.results.tally import stack

N = 20_000
GROUPS = {"ordinary": chains, "hard": hard_chains, "trial": trial_chains}
SEEDS, SEEDS_IF_COSTLY, RANDOM_CHAINS = 30, 10, {"linear": 500, "finite": 60}
COSTLY = 6e6  # Steps of selection.
SEEDS_OF_ONE_METHOD = {"steering": 10, "selection": 3}
BUDGET_OF_ONE_METHOD = 1e8  # A method that fails would otherwise spend the whole default budget.
HEAD = ["results", "reliable", "wrong and reliable", "bias", "coverage", "model steps"]


def _columns(found: Outcomes, steps: bool = True) -> list[str]:
    trusted, bias, coverage = found.ratio[found.reliable], "", ""
    if len(trusted) > 1:
        bias = f"{trusted.mean() - 1:+.1%} ± {stats.sem(trusted):.1%}"
        coverage = f"{found.covers[found.reliable].mean():.1%}"
    counts = len(found.ratio), found.reliable.sum(), found.confidently_wrong.sum()
    return [*map(str, counts), bias, coverage, f"{np.median(found.steps):.1e}" * steps]


def _by_default(group: str, name: str) -> Outcomes:
    if group == "random":
        family = random_chains.FAMILIES[name]
        return outcomes(name, ((seed, family(seed)) for seed in range(RANDOM_CHAINS[name])))
    case = GROUPS[group].cases()[name]
    first = outcomes(name, ((seed, case) for seed in range(SEEDS_IF_COSTLY)))
    if first.steered.mean() < 0.5 and np.median(first.steps) > COSTLY:
        return first
    return joined([first, outcomes(name, ((s, case) for s in range(SEEDS_IF_COSTLY, SEEDS)))])


def default() -> str:
    """`estimate` with only the model and the event, on every chain."""
    jobs = [(group, name) for group, module in GROUPS.items() for name in module.cases()]
    jobs += [("random", name) for name in RANDOM_CHAINS]
    found, rows = in_new_processes(_by_default, jobs), []
    for (group, name), one in zip(jobs, found, strict=True):
        exact = f"{GROUPS[group].cases()[name].exact:.1e}" if group in GROUPS else "1e-11 to 1e-4"
        more = f"{one.steered.mean():.0%}", f"{one.seconds.max():.0f}"
        rows.append([group, name, exact, *_columns(one), *more])
    everything = joined(found)
    rows.append(
        ["all", "", "", *_columns(everything, False), f"{everything.steered.mean():.0%}", ""]
    )
    return table(["group", "chain", "P", *HEAD, "steered", "longest call, s"], rows)


def _by_one_method(method: str, group: str, name: str) -> Outcomes:
    case, seeds = GROUPS[group].cases()[name], range(SEEDS_OF_ONE_METHOD[method])
    options = {"method": method, "max_model_steps": BUDGET_OF_ONE_METHOD}
    return outcomes(name, ((seed, case) for seed in seeds), **options)


def _one_method(method: str, others: Sequence[str]) -> str:
    jobs = [(method, "hard", name) for name in hard_chains.cases()]
    jobs += [(method, "ordinary", name) for name in others]
    found = in_new_processes(_by_one_method, jobs)
    rows = [[job[2], *_columns(one)] for job, one in zip(jobs, found, strict=True)]
    return table(["chain", *HEAD], [*rows, ["all", *_columns(joined(found), False)]])


_COMPARED = ("walk", "cosine fibre", "uniform fibre", "isotropic fibre")


def steering() -> str:
    """Steering alone."""
    return _one_method("steering", _COMPARED)


def selection() -> str:
    """Selection alone."""
    others = "oscillator, either side", "exponentials, above", "Poisson sum", "coin tosses"
    return _one_method("selection", (*_COMPARED, *others))


def tuned() -> str:
    """N × relative variance under tuned potentials."""
    rows = []
    for name in ("walk", "Ornstein–Uhlenbeck", "oscillator"):
        model, event, exact, _ = cases()[name]
        potentials = [jaxips.tune(seed, model, method="selection", **event) for seed in range(3)]
        runs = jaxips.sweep(3, model, potentials, N, repeats=200)
        squares = np.array([N * (run.probability(**event).value / exact - 1) ** 2 for run in runs])
        each = ", ".join(f"{x:.0f}" for x in squares.mean(1))
        rows.append([name, each, f"{squares.mean():.0f} ± {stats.sem(squares, axis=None):.0f}"])
    return table(["chain", "each of three tunings", "all 600 runs"], rows)


def bars() -> str:
    """The variance and the coverage of single runs of the walk."""
    rows = []
    for a, alpha in ((15, 0.986), (20, 1.287), (27.25, 1.7305)):
        exact, potential = theory.walk_tail(a), jaxips.Increment(alpha)
        for scheme in ("multinomial", "systematic"):
            runs = jaxips.sweep(
                0, models.gaussian_walk(), [potential], N, repeats=500, resampling=scheme
            )
            p = runs[0].probability(above=a)
            squares, (low, high) = N * (p.value / exact - 1) ** 2, p.interval()
            measured = f"{squares.mean():.1f} ± {stats.sem(squares):.1f}"
            covered = f"{np.mean((low <= exact) & (exact <= high)):.1%}"
            rows.append(
                [
                    f"{exact:.0e}",
                    scheme,
                    measured,
                    f"{theory.walk_variance(a, potential):.1f}",
                    covered,
                ]
            )
    return table(
        ["P", "selection", "N × relative variance", "exact, multinomial", "coverage"], rows
    )


def flags() -> str:
    """What `reliable` lets through when α is guessed, from 0 to five times its best value."""
    walk, fibre, rows = models.gaussian_walk(), models.pmd_fiber(), []
    events = [
        ("walk", walk, a, theory.walk_tail(a), theory.walk_best_alpha(a)) for a in (15, 27.25)
    ]
    events += [
        ("fibre", fibre, a, FIBRE_TAILS["cosine"][a], best) for a, best in ((5, 3.2), (7, 13))
    ]
    for name, model, a, exact, best in events:
        potentials = [jaxips.Increment(alpha) for alpha in np.linspace(0, 5 * best, 26)]
        runs = jaxips.sweep(7, model, potentials, N, repeats=30)
        p = stack([run.probability(above=a) for run in runs])
        wrong = np.abs(p.value - exact) > 4 * p.std_error
        shares = (wrong, p.reliable, wrong & p.reliable)
        rows.append([f"{name}, a = {a}", *(f"{share.mean():.1%}" for share in shares)])
    return table(["780 runs each", "off by over 4 errors", "marked reliable", "both"], rows)


if __name__ == "__main__":
    publish_parts(
        "studies.calibration", "calibration.md", [bars, flags, tuned, default, steering, selection]
    )
