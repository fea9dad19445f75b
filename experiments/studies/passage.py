"""Accuracy, coverage and cost of passages: `python -m experiments.studies.passage`."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxips
from experiments.examples import double_well, reaction_network, tandem_queues
from experiments.studies import hard_passages, public_passages
from experiments.tables import publish, table

GAMBLER = jaxips.Model(
    init=lambda key: 1,
    step=lambda key, x, t: x + jnp.where(jax.random.uniform(key) < 0.4, 1, -1),
    score=lambda x, t: x,
    n_steps=100_000,
)


def is_ruined(x: jax.Array, t: jax.Array) -> jax.Array:
    """Whether the gambler has nothing left."""
    return x <= 0


def gambler_wins(goal: int) -> float:
    """The probability that the gambler reaches `goal` before ruin."""
    odds = 0.6 / 0.4
    return (odds - 1) / (odds**goal - 1)


def _landscape(point: jax.Array) -> jax.Array:
    x, y = point
    bump = lambda u, v: jnp.exp(-((x - u) ** 2) - (y - v) ** 2)
    wells = 3 * bump(0, 5 / 3) + 5 * bump(1, 0) + 5 * bump(-1, 0)
    return x**4 / 5 + (y - 1 / 3) ** 4 / 5 + 3 * bump(0, 1 / 3) - wells


def _descend(key: jax.Array, point: jax.Array, t: jax.Array) -> jax.Array:
    noise = (2 * 0.05 / 8.67) ** 0.5 * jax.random.normal(key, (2,))
    return point - 0.05 * jax.grad(_landscape)(point) + noise


# Bréhier, Gazeau, Goudenège, Lelièvre and Rousset (2016). The score is the distance to (1, 0).
TWO_CHANNELS = jaxips.Model(
    init=lambda key: jnp.array([-0.9, 0.0]),
    step=_descend,
    score=lambda point, t: jnp.hypot(point[0] - 1, point[1]),
    n_steps=1_000_000,
)


def _is_back(point: jax.Array, t: jax.Array) -> jax.Array:
    return jnp.hypot(point[0] + 1, point[1]) <= 0.05


def _serve(key: jax.Array, state: Any, t: jax.Array, speeds: jax.Array) -> Any:
    """One jump of queues in series, and the time that it took."""
    (queues, now), (wait_key, move_key) = state, jax.random.split(key)
    rates = speeds * jnp.append(1.0, (queues > 0).astype(float))
    moves = np.eye(len(speeds), len(queues), dtype=int) - np.eye(len(speeds), len(queues), -1, int)
    moved = queues + jax.random.choice(move_key, moves, p=rates)
    return moved, now + jax.random.exponential(wait_key) / rates.sum()


def _begin(key: jax.Array, speeds: jax.Array) -> Any:
    return jnp.zeros(len(speeds) - 1, int), 0.0


def _customers(state: Any, t: jax.Array, *args: Any) -> jax.Array:
    return state[0].sum()


def queues(*speeds: float) -> jaxips.Model:
    """Empty queues in series, given the rate of arrivals and then that of each service."""
    return jaxips.Model(_begin, _serve, _customers, 100_000, (np.array(speeds),))


def is_empty(state: Any, t: jax.Array) -> jax.Array:
    """Whether all the queues are."""
    return _customers(state, t) == 0


def clock(state: Any) -> jax.Array:
    """The time of the last jump of the queues."""
    return state[1]


def _swing(key: jax.Array, state: Any, t: jax.Array, friction: float, heat: float) -> Any:
    x, v = state
    kick = jnp.sqrt(2 * friction * heat * 0.1) * jax.random.normal(key)
    v = v + 0.1 * (x - x**3 - friction * v) + kick
    return x + 0.1 * v, v


# Its args are the friction and the temperature. The score does not show the velocity.
UNDERDAMPED = jaxips.Model(
    lambda key, *_: (-1.0, 0.0), _swing, lambda state, t, *_: state[0], 1, (0.3, 0.04)
)


def is_left(state: Any, t: jax.Array) -> jax.Array:
    """Whether the swinging particle is beyond the bottom of the left well, or nearly."""
    return state[0] < -0.9


def brute_force(model: jaxips.Model, level: float, n_paths: int) -> tuple[float, float]:
    """The mean steps until the score reaches `level`, and their relative standard error."""

    n_lanes = 100  # Each makes its paths one after another, so that few lanes wait at the end.

    def steps(key: jax.Array) -> jax.Array:
        def move(now: Any) -> Any:
            t, n_done, x = now
            own = jax.random.fold_in(key, t)
            x = model.step(own, x, t, *model.args)
            passed = model.score(x, t, *model.args) >= level
            anew = model.init(jax.random.fold_in(key, ~t), *model.args)
            return t + 1, n_done + passed, jax.tree.map(partial(jnp.where, passed), anew, x)

        start = 0, 0, model.init(key, *model.args)
        return jax.lax.while_loop(lambda now: now[1] < n_paths // n_lanes, move, start)[0]

    taken = np.asarray(jax.vmap(steps)(jax.random.split(jax.random.key(0), n_lanes)), float)
    return taken.mean() / (n_paths // n_lanes), taken.std(ddof=1) / taken.mean() / n_lanes**0.5


class Case(NamedTuple):
    """A question, as a function of the seed, and its right answer."""

    ask: Callable[[int], Any]
    exact: float


def _asking(call: Callable[..., Any], model: jaxips.Model, exact: float, **question: Any) -> Case:
    return Case(lambda seed: call(seed, model, **question), exact)


def probabilities() -> dict[str, Case]:
    """Passages before a stop."""
    call, tandem = jaxips.first_passage, queues(0.1, 0.45, 0.45)
    one_waiting = jaxips.Model(
        lambda *_: (jnp.array([1, 0]), 0.0), _serve, _customers, 100_000, tandem.args
    )
    second = {"above": 8, "stop": tandem_queues.is_empty}
    return {
        "gambler's ruin": _asking(call, GAMBLER, gambler_wins(50), above=50, stop=is_ruined),
        "second of two queues": _asking(
            call, tandem_queues.MODEL, tandem_queues.exact(8), **second
        ),
        "total of two queues": _asking(call, one_waiting, 4.0430e-15, above=25, stop=is_empty),
        "two channels": _asking(call, TWO_CHANNELS, 1.67393e-9, below=0.05, stop=_is_back),
    }


def networks() -> dict[str, Case]:
    """Reaction networks, by a deadline."""
    call, of = jaxips.estimate, reaction_network
    return {
        "futile cycle": _asking(call, of.FUTILE_CYCLE, of.exact_cycle(), above=-25),
        "births and deaths": _asking(call, of.BIRTHS, of.exact_births(), above=80),
    }


def times() -> dict[str, Case]:
    """Mean passage times."""
    call, timed = jaxips.mean_passage_time, {"home": is_empty, "clock": clock}
    well = {"above": double_well.TARGET, "home": double_well.is_home, "dt": double_well.DT}
    return {
        "one queue": _asking(call, queues(0.5, 1.0), 4.294967e9, above=30, **timed),
        "two queues": _asking(call, queues(1.0, 2.0, 3.0), 3.35562e7, above=25, **timed),
        "double well": _asking(call, double_well.model(0.2), double_well.exact_time(0.2), **well),
    }


def underdamped() -> dict[str, Case]:
    """A mean passage time whose right value comes from brute force, to 1%."""
    exact = 0.1 * brute_force(UNDERDAMPED, 0.9, 10_000)[0]
    question = {"above": 0.9, "home": is_left, "dt": 0.1}
    return {"underdamped well": _asking(jaxips.mean_passage_time, UNDERDAMPED, exact, **question)}


def hard() -> dict[str, Case]:
    """Rare jumps, routes that the score does not show, and chains that are nearly periodic."""
    questions = {name: make() for name, make in hard_passages.MAKERS.items()}
    return {name: Case(x.ask, x.exact) for name, x in questions.items()}


def public() -> dict[str, Case]:
    """Passages that others have set."""
    questions = {"Müller–Brown": public_passages.mueller_brown(), "FIG": public_passages.tandem()}
    return {name: Case(x.ask, x.exact) for name, x in questions.items()}


def _of_a_family(name: str, n_seeds: int) -> list[Any]:
    found = []
    for seed in range(FIRST_SEED, FIRST_SEED + n_seeds):
        x = (question := hard_passages.generated(name, seed)).ask(seed)
        (low, high), off = x.interval(), abs(np.log(x.value / question.exact)) / x.rel_error
        found.append((x.reliable, off > 4, low <= question.exact <= high, x.model_steps))
    reliable, wrong, covers, steps = map(np.array, zip(*found, strict=True))
    counts = len(found), reliable.sum(), np.sum(reliable & wrong), np.sum(reliable & covers)
    print(*(cells := [name, *counts, f"{np.median(steps):.2g}"]), sep=" | ", flush=True)
    return cells


def generated(n_seeds: int | None) -> str:
    """The same kinds, with other parameters for each result."""
    rows = [_of_a_family(name, n_seeds or n) for name, n in GENERATED.items()]
    rows.append(["all", *np.sum([row[1:5] for row in rows], 0), ""])
    head = "family", "results", "reliable", "wrong and reliable", "reliable and covering"
    return table([*head, "model steps"], rows)


def row(name: str, case: Case, n_seeds: int) -> list[Any]:
    """One call, timed with its compilation, and then the statistics of all the seeds."""
    began = time.process_time()
    results = [case.ask(0)]
    seconds = time.process_time() - began
    results += map(case.ask, range(1, n_seeds))
    ratios = np.array([result.value for result in results]) / case.exact
    covered = sum(low <= case.exact <= high for low, high in (r.interval() for r in results))
    spread = f" ± {ratios.std(ddof=1) / np.sqrt(n_seeds):.3f}" if n_seeds > 1 else ""
    final_steps = [r.model_steps - getattr(r, "pilot_steps", 0) for r in results]
    cells = [
        name,
        f"{case.exact:.4g}",
        f"{ratios.mean():.3f}{spread}",
        f"{np.mean([r.rel_error for r in results]):.1%}",
        f"{covered} of {n_seeds}",
        f"{sum(r.reliable for r in results)} of {n_seeds}",
        f"{np.median([r.model_steps for r in results]):.2g}",
        f"{np.mean(final_steps * np.array([r.rel_error for r in results]) ** 2):,.0f}",
        f"{seconds:.0f}",
    ]
    print(*cells, sep=" | ", flush=True)
    return cells


SEEDS = {probabilities: 10, networks: 4, times: 40, underdamped: 5, hard: 10, public: 10}
FIRST_SEED = 2000  # The method was tuned on lower seeds.
GENERATED = {  # The quicker a family is, the more results it gets.
    **{"windfall": 260, "heavy claims": 260, "back door": 60, "periodic": 60, "repairable": 20},
    **{"finite": 8, "collapse": 10, "two passes": 4, "either wall": 2},
}
HEAD = [
    *("question", "exact", "mean / exact", "error of a call", "intervals that cover", "reliable"),
    *("model steps", "steps × relative variance", "CPU seconds"),
]


def main() -> None:
    """Write the tables of docs/first-passage.md."""
    parts = {part.__name__: part for part in SEEDS}
    names = [*parts, "generated"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", type=int, help="calls for each question")
    options = parser.parse_args()
    for part in options.only:
        if part == "generated":
            publish("first-passage.md", part, generated(options.seeds))
            continue
        n_seeds = options.seeds or SEEDS[parts[part]]
        rows = [row(name, case, n_seeds) for name, case in parts[part]().items()]
        publish("first-passage.md", part, table(HEAD, rows))


if __name__ == "__main__":
    main()
