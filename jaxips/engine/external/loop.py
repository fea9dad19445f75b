"""The particle system for an external model: move on the workers, weigh and select here."""

import dataclasses
import functools
import math
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxips.engine import memory
from jaxips.engine.checkpoints.journal import Journal
from jaxips.engine.external import packing, restart
from jaxips.engine.external.cases import Case
from jaxips.engine.external.paths import Paths
from jaxips.engine.external.pieces import Piece, Report, final_states
from jaxips.engine.external.population import Population
from jaxips.engine.external.work import Task
from jaxips.engine.external.workers import Serial
from jaxips.engine.generator.steered import Steering
from jaxips.engine.keys import split_run
from jaxips.engine.options import Plan
from jaxips.engine.outcome import close_run
from jaxips.engine.runners.progress import bar
from jaxips.engine.selection import Ledger, Outcome, invalid, new_ledger, select
from jaxips.model import ExternalModel
from jaxips.potentials import BasePotential, Potential
from jaxips.potentials.steering import SteeringPlan
from jaxips.results.conditional import History
from jaxips.results.run import Run, Settings, Status


@dataclasses.dataclass
class Progress:
    """All that the driver knows, in plain containers so that a checkpoint can hold it."""

    token: str
    ledger: tuple[Any, ...]
    parents: np.ndarray  # (N,): chosen by the last selection.
    since: np.ndarray  # (N,): each particle's ancestor at the last recorded time.
    watch_states: bool = True  # False if the starts hold NaN, which is then mere padding.
    n_failed: list[int] = dataclasses.field(default_factory=list)  # One for each time done.
    outcomes: list[tuple[Any, ...]] = dataclasses.field(default_factory=list)
    history: list[tuple[Any, ...]] = dataclasses.field(default_factory=list)
    case: tuple[Any, ...] | None = None  # Of the first particle to fail.

    def is_over(self, n_steps: int) -> bool:
        """Steps are costly, so none follows a NaN or an extinction."""
        extinct = Ledger(*self.ledger).log_normalizer == -np.inf
        return len(self.n_failed) > n_steps or any(self.n_failed) or bool(extinct)


def run_external(
    key: jax.Array,
    model: ExternalModel,
    potential: BasePotential | None,
    plan: Plan,
    workers: Serial,
    folder: Path | None = None,
    rewind: bool = False,
    tell: Callable[[int], None] = lambda steps: None,
    singly: bool = False,
    is_random: bool = False,
) -> tuple[Run, Case | None]:
    """One whole run, resumed from `folder` if that holds a checkpoint, and its failed case.

    With no selection, some paths may be past the time at which another fails. With `rewind` they
    are made again up to that time, for a caller that keeps the states and scores of a failed run.
    `tell` hears of the steps of whole paths, as they are finished. `singly` is `Steering`'s.
    A step that `is_random` is known to draw from its generator, though its states may seldom part.
    """
    settings, n = plan.settings, plan.settings.n_particles
    memory.require(n, memory.bytes_per_particle(0), recording=False)
    memory.require_steps(model.n_steps)
    journal = Journal(folder) if folder else None
    select_keys, entropy = jax.device_get(_keys(key, model.n_steps))
    steering = ways = None
    if isinstance(potential, SteeringPlan):  # A twisted move, and no selection.
        steering, potential = Steering(potential, entropy.tolist(), singly), None
    look, weigher = _split(potential)

    if saved := journal and journal.load():
        progress, pieces = Progress(**saved[0]), saved[1]
    else:
        everyone = np.arange(n, dtype=np.int32)
        if weigher is None:  # Such runs come in many sizes, so nothing is compiled for one.
            ledger = (np.zeros(n, _real()), None, everyone, np.zeros((), _real()))
        else:
            ledger = tuple(jax.device_get(_new_ledger(weigher, settings)))
        progress, pieces = Progress(uuid.uuid4().hex, ledger, everyone, everyone), []
        if journal:
            journal.save(vars(progress), pieces)

    task = Task(model, look, plan.record.value, progress.token, steering=steering)
    with bar(model.n_steps, "step", plan.progress, "simulate") as shown:
        if _takes_whole_paths(weigher, progress):
            paths = Paths(task, plan, entropy.tolist(), workers, journal, rewind)

            def show(n_done: int, n_new: int) -> None:
                shown.update(n_done * shown.total // n - shown.n)
                tell(n_new * model.n_steps)

            pieces = paths.complete(show)
            if not is_random:
                paths.watch_clones()
            workers.check_steps += sum(piece.report.n_checks for piece in pieces)
            _enter_paths(progress, paths, settings)  # The pieces' files are the whole checkpoint.
            if steering:
                undo, ways = steering.log_weights_and_ways(paths.log_ratios())
                progress.ledger = (undo.astype(_real()), *progress.ledger[1:])
        population = Population(task, n, workers, journal, watches_clones=not is_random)
        population.pieces = pieces
        del pieces  # Or they would outlast their children.
        while not progress.is_over(model.n_steps):
            t = len(progress.n_failed)
            report = population.advance(t, entropy[t].tolist(), progress.parents, t in plan.times)
            failed = _observe(progress, report, t, plan)
            if failed.any():
                progress.case = tuple(population.case_of(int(failed.argmax())))
            if t < model.n_steps:
                select_key = jax.random.wrap_key_data(select_keys[t], impl=jax.random.key_impl(key))
                failed |= _weigh_and_select(progress, select_key, weigher, report, t, settings)
            progress.n_failed.append(int(failed.sum()))
            if journal:
                journal.save(vars(progress), population.pieces)
            _clear_up(progress, population.pieces)
            shown.update(t - shown.n)

    pieces = population.pieces
    _clear_up(progress, pieces)
    scores = np.concatenate([piece.report.scores for piece in pieces])
    run = _close(key, weigher, progress, scores, plan)
    if steering:
        run = dataclasses.replace(run, _ways=jax.device_put(ways), _potential=SteeringPlan.__name__)
    run = dataclasses.replace(run, states=final_states(pieces, may_stay=workers.keeps_states))
    return run, Case(*progress.case) if progress.case else None


def _takes_whole_paths(potential: BasePotential | None, progress: Progress) -> bool:
    """A checkpoint of format 1 may hold such a run that stopped between steps. It goes on so."""
    return potential is None and not progress.n_failed


def _real() -> Any:
    return jax.dtypes.canonicalize_dtype(float)


def _clear_up(progress: Progress, pieces: list[Piece]) -> None:
    """Keep only the restart files of these pieces, and those that replay a failure."""
    files = [file for piece in pieces for file in piece.report.files]
    restart.keep_only(files + (Case(*progress.case).files if progress.case else []), progress.token)


def _enter_paths(progress: Progress, paths: Paths, settings: Settings) -> None:
    """Write down what the same run would have found step by step."""
    n, end = settings.n_particles, paths.horizon
    n_failed, progress.case = paths.failure()
    progress.n_failed = [0] * end + [n_failed]
    unselected = (np.array(n, _real()), np.array(False), np.array(n, np.int32))
    progress.outcomes = [unselected] * min(end + 1, settings.n_steps)
    progress.history = [(row, progress.since, progress.ledger[0]) for row in paths.records()]


def _not_here(*args: Any) -> None:
    raise AssertionError("The driver has no states to look at.")


def _split(potential: BasePotential | None) -> tuple[Any, BasePotential | None]:
    """The half of a potential that looks at states, if any, and the half that JAX traces."""
    if potential is None or type(potential).look is BasePotential.look:
        return None, potential
    if isinstance(potential, Potential):  # Its args may be anything, and the driver needs none.
        return potential.look, Potential(_not_here)
    return jax.device_get(potential).look, potential


@functools.partial(jax.jit, static_argnames="n_steps")
def _keys(key: jax.Array, n_steps: int) -> tuple[jax.Array, jax.Array]:
    """The words of the key of each selection, and of the key that makes the states of each time."""
    start, keys = split_run(key, n_steps)
    words = jax.random.key_data
    return words(keys.select), jnp.concatenate([words(start)[None], words(keys.move)])


_new_ledger = jax.jit(new_ledger, static_argnames="settings")
_close_run = jax.jit(close_run, static_argnames="settings")


def _observe(progress: Progress, report: Report, t: int, plan: Plan) -> np.ndarray:
    """Record the population of time t, and return which particles have failed."""
    n = plan.settings.n_particles
    if t == 0:
        progress.watch_states = not report.has_nan.any()
        record_bytes = memory.size_of(report.records) // n
        per_particle = memory.bytes_per_particle(0, record_bytes, len(plan.times))
        memory.require(n, per_particle, bool(plan.times))
    if t in plan.times:
        progress.history.append((report.records, progress.since, progress.ledger[0]))
        progress.since = np.arange(n, dtype=np.int32)
    return np.isnan(report.scores) | (progress.watch_states & report.has_nan)


@functools.partial(jax.jit, static_argnames="settings")
def _select(
    key: jax.Array,
    ledger: Ledger,
    potential: BasePotential | None,
    seen: Any,
    scores: jax.Array,
    t: jax.Array,
    settings: Settings,
) -> tuple[Any, ...]:
    values, failed = None, jnp.zeros(scores.size, bool)
    if potential is not None:
        values = jax.vmap(lambda seen, score: potential.weigh(seen, score, t))(seen, scores)
        failed = invalid(potential, values)
    chosen, ledger, outcome, _ = select(key, ledger, potential, values, t, settings)
    return chosen, ledger, outcome, failed


def _weigh_and_select(
    progress: Progress,
    key: jax.Array,
    potential: BasePotential | None,
    report: Report,
    t: int,
    settings: Settings,
) -> np.ndarray:
    """Choose the next parents, and return the particles whose potential is a failure."""
    ledger = Ledger(*progress.ledger)
    chosen, ledger, outcome, failed = jax.device_get(
        _select(key, ledger, potential, report.seen, report.scores, np.int32(t), settings)
    )
    progress.ledger = tuple(ledger)
    progress.outcomes.append(tuple(outcome))
    if chosen is not None:
        progress.parents, progress.since = chosen, progress.since[chosen]
    return failed


def _close(
    key: jax.Array,
    potential: BasePotential | None,
    progress: Progress,
    scores: np.ndarray,
    plan: Plan,
) -> Run:
    """The run, without its states. One that ended early is padded to the shapes of any other."""
    settings, history = plan.settings, None
    padded = lambda rows, length, filler: rows + [filler] * (length - len(rows))
    blank = jax.tree.map(np.zeros_like, progress.outcomes[0])
    outcomes = Outcome(*packing.stack("ess", padded(progress.outcomes, settings.n_steps, blank)))
    n_failed = np.array(padded(progress.n_failed, settings.n_steps + 1, 0), np.int32)
    if plan.times:
        rows = padded(progress.history, len(plan.times), progress.history[-1])
        history = History(*packing.stack("the record", rows))
    ledger = Ledger(*progress.ledger)
    if potential is None:
        return _close_unselected(key, settings, scores, ledger, outcomes, n_failed, history)
    return _close_run(key, potential, settings, None, scores, ledger, outcomes, n_failed, history)


def _close_unselected(
    key: jax.Array,
    settings: Settings,
    scores: np.ndarray,
    ledger: Ledger,
    outcomes: Outcome,
    n_failed: np.ndarray,
    history: History | None,
) -> Run:
    """What `close_run` gives with no potential, but with no compilation."""
    log_n, failed = math.log(settings.n_particles), n_failed.any()
    void = math.nan if failed else 0.0
    run = Run(
        states=None,
        scores=scores,
        log_weights=ledger.log_weights - log_n + void,
        log_normalizer=ledger.log_normalizer + void,
        families=ledger.families,
        ess=outcomes.ess,
        selected=outcomes.selected,
        n_families=outcomes.n_families,
        status=np.int32(Status.FAILED if failed else Status.OK),
        key_data=jax.random.key_data(key),
        _n_failed=n_failed,
        _parameter=None,
        _history=history and history._replace(log_weights=history.log_weights - log_n),
        _potential="None",
        settings=settings,
    )
    on_device: Run = jax.device_put(run)
    return on_device
