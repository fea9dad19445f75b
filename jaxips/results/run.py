"""`Run`: the weighted particles that one simulation leaves, and what they estimate."""

import dataclasses
import enum
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxips import checks
from jaxips.pytree import pytree, static
from jaxips.results import direct
from jaxips.results.conditional import Conditional, History, lines_of_hits, moments
from jaxips.results.density import Density, density_from_tally
from jaxips.results.estimate import Estimate, from_tally
from jaxips.results.reliability import Doubt
from jaxips.results.tally import (
    Sample,
    Tally,
    in_event,
    namespace,
    tally_bins,
    tally_event,
    tally_values,
)


class Status(enum.IntEnum):
    """How a run ended. `Run.status` holds one of these numbers."""

    OK = 0
    EXTINCT = 1
    FAILED = 2


_DOUBTS_OF_STATUS = np.array([0, Doubt.EXTINCT, Doubt.MODEL_FAILED], np.int32)


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options that a run was made with."""

    n_particles: int
    n_steps: int
    resampling: str = "systematic"
    select_every: int = 1
    ess_threshold: float | None = None
    sampling: str = "random"


@pytree
class Run:
    """The N final particles of a simulation. Σ exp(log_weights) f(states) estimates E f.

    A batch of runs from `jax.vmap` has leading axes on every array, and on every estimate.

    Attributes:
        states: The final states; every leaf has a first axis of particles.
        scores: The final scores, (N,).
        log_weights: The logarithm of each particle's weight, (N,).
        log_normalizer: The logarithm of the unbiased estimate of E[G_0 ⋯ G_{n−1}].
        families: The index of each particle's ancestor at time 0, (N,).
        ess: The effective sample size before the selection at each time 0 … n − 1.
        selected: Whether a selection was made at each time 0 … n − 1.
        n_families: The families alive after the selection at each time 0 … n − 1.
        status: A `jaxips.Status`: 0 for OK, 1 for extinct, 2 for failed with NaN.
        key_data: The words of a Threefry key. Given as the key, they repeat the run.
        settings: The options of the run.
    """

    states: Any
    scores: Any
    log_weights: Any
    log_normalizer: Any
    families: Any
    ess: Any
    selected: Any
    n_families: Any
    status: Any
    key_data: Any
    _n_failed: Any  # (n + 1,): the particles with NaN at each time.
    _parameter: Any  # α or β, where the potential has one.
    _history: History | None
    _potential: str = static()  # The name of the potential's class, or "None".
    settings: Settings = static()
    _ways: Any = None  # (N,): under a steering plan, the way that each particle took.

    def probability(self, *, above: Any = None, below: Any = None) -> Estimate:
        """Estimate P(above <= final score < below). The bounds may be arrays, or left out."""
        return from_tally(tally_of_event(self, *checks.event(above, below)))

    def expectation(self, f: Callable[[Any], Any]) -> Estimate:
        """Estimate E f(final state), where `f` of one state is a scalar or an array."""
        return from_tally(tally_of_function(self, f), "expectation")

    def density(self, edges: Any) -> Density:
        """Estimate the density of the final score, in the bins between `edges`."""
        edges = checks.edges(edges)
        return density_from_tally(tally_of_bins(self, edges), edges)

    def conditional(self, *, above: Any = None, below: Any = None) -> Conditional:
        """The law of the recorded path, given above <= final score < below."""
        above, below = checks.single_event(above, below)
        history = history_of(self)
        probability = from_tally(tally_of_event(self, above, below))
        if not checks.is_traced(probability) and np.any(probability.n_hits == 0):
            warnings.warn("No particle hit the event, so its path is undefined.", stacklevel=2)
        hit = in_event(self.scores, above, below)
        paths, weights, n_ancestors = _each(self, lines_of_hits)(history, self.log_weights, hit)
        mean, std, error = moments(paths, weights, self.families)
        if self.settings.sampling == "rqmc":
            error = jax.tree.map(lambda x: jnp.full_like(x, jnp.inf), error)
        return Conditional(
            mean, std, error, paths, weights, n_ancestors, probability, self.families
        )

    def __repr__(self) -> str:
        s = self.settings
        size = f"{s.n_particles:,} particles, {s.n_steps} steps, potential {self._potential}"
        if checks.is_traced(self) or not hasattr(self.status, "shape"):
            return f"Run: {size}; traced"
        if self.status.shape:
            return f"Run: a batch of shape {self.status.shape}, each of {size}"
        if self.status == Status.FAILED:
            return f"Run: {size}; FAILED. {failure_of(self)}"
        if self.status == Status.EXTINCT:
            return f"Run: {size}; EXTINCT, the potential killed every particle"
        return (
            f"Run: {size}; {int(np.sum(self.selected))} {s.resampling} selections, "
            f"{int(self.n_families[-1]):,} families alive, final scores "
            f"{float(np.min(self.scores)):.4g} to {float(np.max(self.scores)):.4g}"
        )


def history_of(run: Run) -> History:
    """The records and the ancestry of a run that kept them."""
    if run._history is None:
        raise ValueError(
            "This needs the paths, and the run kept none. Pass record=, such as "
            "record=lambda state, t: state, to the call that made it."
        )
    return run._history


def records_of(run: Run) -> Any:
    """What `record` gave, with leaves (times, N, ...); None if the run kept nothing."""
    return run._history and run._history.records


def with_records(run: Run, records: Any) -> Run:
    """The same run and ancestry, with other records."""
    return dataclasses.replace(
        run, _history=run._history and run._history._replace(records=records)
    )


def without_history(run: Run) -> Run:
    """The same run, as if it had recorded nothing."""
    return dataclasses.replace(run, _history=None)


def way_labels(run: Run) -> np.ndarray:
    """The way of each final particle. Selection knows only one."""
    return np.zeros(np.shape(run.scores), int) if run._ways is None else np.asarray(run._ways)


def merged(runs: list[Run]) -> Run:
    """Runs on the host that made no selection, as the one larger run that they are."""
    join = lambda axis, trees: jax.tree.map(lambda *xs: np.concatenate(xs, axis), *trees)
    own = join(0, [(run.states, run.scores, run.log_weights, run._ways) for run in runs])
    first, n, shift = runs[0], len(own[1]), math.log(len(runs))
    everyone, history = np.arange(n, dtype=np.int32), join(1, [run._history for run in runs])
    if history is not None:
        parents = np.broadcast_to(everyone, history.parents.shape)
        history = History(history.records, parents, history.log_weights - shift)
    return dataclasses.replace(
        first,
        states=own[0],
        scores=own[1],
        log_weights=own[2] - shift,
        families=everyone,
        ess=first.ess * len(runs),
        n_families=first.n_families * len(runs),
        settings=dataclasses.replace(first.settings, n_particles=n),
        _history=history,
        _ways=own[3],
    )


def tilt_of(runs: Run) -> float | None:
    """The constant α of a batch of repeats: 0 for crude Monte Carlo, and None if it has none."""
    if runs._potential == "Increment" and np.ndim(runs._parameter) == 1:
        return float(runs._parameter[0])
    return 0.0 if runs._potential == "None" else None


def part_of(runs: Run, index: Any) -> Run:
    """Some runs of a batch."""
    return jax.tree.map(lambda x: x[index], runs)


def sample_of(run: Run) -> Sample:
    """The final particles, as the estimators take them."""
    xp = namespace(run.selected, run.status)
    n_selections = xp.asarray(run.selected).sum(-1, dtype=np.int32)
    quasi = run.settings.sampling == "rqmc"
    multinomial = run.settings.resampling == "multinomial" and not quasi
    doubts = xp.asarray(_DOUBTS_OF_STATUS)[xp.asarray(run.status)]
    return Sample(
        run.scores,
        run.log_weights,
        run.families,
        n_multinomial=n_selections * int(multinomial),
        weighted=(n_selections > 0) | (run._ways is not None),
        doubts=doubts | int(Doubt.NEEDS_REPEATS) if quasi else doubts,
        n_steps=np.full(n_selections.shape, run.settings.n_steps, np.int32),
    )


def _each(run: Run, function: Callable[..., Any], *shared: Any) -> Callable[..., Any]:
    """`function(*own, *shared)` for each run of a batch."""
    mapped = lambda *own: function(*own, *shared)
    for _ in range(np.ndim(run.status)):
        mapped = jax.vmap(mapped)
    return mapped


def tally_of_event(run: Run, above: Any, below: Any) -> Tally:
    """The sums for above <= score < below, for each run of a batch."""
    sample = sample_of(run)
    if direct.suits(sample, above, below):
        return direct.tally_events(sample, above, below)
    return _each(run, tally_event, above, below)(sample)


def tally_of_bins(run: Run, edges: Any) -> Tally:
    """The sums for each bin of the score, for each run of a batch."""
    sample = sample_of(run)
    if direct.suits(sample, edges, at_once=True):
        return direct.tally_of_bins(sample, edges)
    return _each(run, tally_bins, edges)(sample)


def tally_of_function(run: Run, f: Callable[[Any], Any]) -> Tally:
    """The sums for E f(state), for each run of a batch."""
    checks.function("f", f, "state")
    if isinstance(run.states, np.ndarray) and run.states.dtype == object:
        # A large state may have stayed on a worker, and then f goes to it.
        remotely = lambda x: getattr(x, "evaluate_remotely", lambda f: f(x))(f)
        values = np.array([remotely(state) for state in run.states.flat], float)
        values = values.reshape(*run.states.shape, *values.shape[1:])
    elif run.states is None:
        raise ValueError("This run holds no states. Use its scores and log_weights.")
    else:
        values = _each(run, jax.vmap(lambda state: jnp.asarray(f(state))))(run.states)
    if np.iscomplexobj(values):
        raise TypeError("f must return real numbers. Stack the real and imaginary parts.")
    return _each(run, tally_values)(sample_of(run), values)


def failure_of(run: Run) -> str:
    """When and for how many particles a failed run failed."""
    n_failed = np.asarray(run._n_failed)
    time = int(np.argmax(n_failed > 0))
    place = f"step {time - 1}, the move from time {time - 1} to {time}" if time else "the start"
    return (
        f"{n_failed[time]} of {run.settings.n_particles} particles have NaN in their state "
        f"or score, or a potential that is not finite, after {place}."
    )


def explain_failure(run: Run) -> str:
    """The same, with the usual causes."""
    return (
        f"{failure_of(run)} Look there for the logarithm or root of a negative number, a "
        "division by zero, or an overflow."
    )
