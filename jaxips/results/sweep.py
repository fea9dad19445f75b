"""`Sweep`: repeated runs under several potentials, and their pooled estimates."""

import dataclasses
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxips import checks
from jaxips.pytree import pytree, static
from jaxips.results.density import Density, density_from_tally
from jaxips.results.estimate import Estimate, from_tally
from jaxips.results.reliability import effective_families
from jaxips.results.run import (
    Run,
    Status,
    part_of,
    tally_of_bins,
    tally_of_event,
    tally_of_function,
)
from jaxips.results.tally import Tally, on_host, pool, stack

_PARTICLES_AT_ONCE = 2**20
_CHOOSER = 4  # One part in this many chooses the runs of a stitched density.


def pooled(runs: Run, tally: Callable[[Run], Tally]) -> Tally:
    """Tally a batch of repeats, a few at a time to bound the memory, and pool them."""
    size = max(_PARTICLES_AT_ONCE // runs.settings.n_particles, 1)
    starts = range(0, len(runs.status), size)
    parts = [on_host(tally(part_of(runs, slice(i, i + size)))) for i in starts]
    return pool(jax.tree.map(lambda *xs: np.concatenate(xs), *parts))


def _split_in_two(runs: Run) -> tuple[Run, Run]:
    """A quarter of the sample and the rest, each an unbiased run."""
    n_choosing = len(runs.status) // _CHOOSER
    if n_choosing:
        return part_of(runs, slice(n_choosing)), part_of(runs, slice(n_choosing, None))
    n = runs.settings.n_particles
    if runs.settings.sampling == "rqmc" or n < _CHOOSER:
        raise ValueError(
            f"stitch needs repeats={_CHOOSER} or more with quasi-random moves, or with fewer than "
            f'{_CHOOSER} particles. Or pass rule="paper".'
        )

    def only(kept: np.ndarray) -> Run:
        log_weights = runs.log_weights - float(np.log(kept.mean()))
        return dataclasses.replace(
            runs, log_weights=np.where(kept[runs.families], log_weights, -np.inf)
        )

    chooses = np.arange(n) % _CHOOSER == 0
    return only(chooses), only(~chooses)


@pytree
class Sweep:
    """The runs of `jaxips.sweep`. Estimates pool the repeats, and have a first axis of potentials.

    `sweep[i]` is the `Run` of potential i: a batch of the repeats, if there are several.
    `sweep[i, r]` is repeat r alone.

    Attributes:
        labels: A short name for each potential.
    """

    _runs: tuple[Run, ...]  # For each potential, a batch of its repeats.
    labels: tuple[str, ...] = static()

    @property
    def repeats(self) -> int:
        """The number of runs under each potential."""
        return len(self._runs[0].status)

    @property
    def status(self) -> np.ndarray:
        """The `Status` of each run, (potentials, repeats)."""
        return np.stack([runs.status for runs in self._runs])

    def __len__(self) -> int:
        return len(self._runs)

    def __iter__(self) -> Iterator[Run]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: int | tuple[int, int]) -> Run:
        if isinstance(index, tuple):
            return part_of(self._runs[operator.index(index[0])], index[1])
        runs = self._runs[operator.index(index)]
        return part_of(runs, 0) if self.repeats == 1 else runs

    def _tally(self, tally: Callable[[Run], Tally]) -> Tally:
        return stack([pooled(runs, tally) for runs in self._runs])

    def probability(self, *, above: Any = None, below: Any = None) -> Estimate:
        """Estimate P(above <= final score < below) under each potential."""
        bounds = checks.event(above, below)
        return from_tally(self._tally(lambda runs: tally_of_event(runs, *bounds)))

    def expectation(self, f: Callable[[Any], Any]) -> Estimate:
        """Estimate E f(final state) under each potential."""
        return from_tally(self._tally(lambda runs: tally_of_function(runs, f)), "expectation")

    def density(self, edges: Any) -> Density:
        """Estimate the density of the final score under each potential: (potentials, bins)."""
        edges = checks.edges(edges)
        return density_from_tally(self._tally(lambda runs: tally_of_bins(runs, edges)), edges)

    def stitch(self, edges: Any, *, rule: str = "held_out") -> Density:
        """One density, each bin of which comes from the potential that resolves it best.

        `source` in the result says which potential that was.

        Args:
            edges: The edges of the bins.
            rule: With "held_out", a quarter of the repeats, or else of the families, picks the
                potential with the most effective families, and only the rest are reported. With
                "paper", the least p₂/p wins, which is biased since it picks on its own noise.
        """
        edges = checks.edges(edges)
        in_bins = lambda runs: tally_of_bins(runs, edges)
        if checks.choice("rule", rule, ("held_out", "paper")) == "paper":
            reported = self._tally(in_bins)
            merit = 1 / density_from_tally(reported, edges).p2_ratio
        else:
            parts = [[pooled(part, in_bins) for part in _split_in_two(r)] for r in self._runs]
            choosing, reported = (stack(list(side)) for side in zip(*parts, strict=True))
            # A run's merit changes slowly along the axis, so the neighbours steady the choice.
            families = np.pad(effective_families(choosing), ((0, 0), (1, 1)))
            merit = families[:, 1:-1] + (families[:, :-2] + families[:, 2:]) / 4
        failed = (self.status == Status.FAILED).any(1)
        merit = np.where(failed[:, None], -1, np.nan_to_num(merit))
        source, bins = merit.argmax(0), np.arange(len(edges) - 1)
        density = density_from_tally(jax.tree.map(lambda x: x[source, bins], reported), edges)
        return dataclasses.replace(density, source=np.where(density.n_hits > 0, source, -1))

    def __repr__(self) -> str:
        s = self._runs[0].settings
        shown = ", ".join(self.labels[:8]) + ", ..." * (len(self) > 8)
        troubles = [
            f"; {n} {status.name.lower()}"
            for status in (Status.FAILED, Status.EXTINCT)
            if (n := int((self.status == status).sum()))
        ]
        return (
            f"Sweep: {len(self)} potentials ({shown}) × {self.repeats} repeats of "
            f"{s.n_particles:,} particles, {s.n_steps} steps{''.join(troubles)}"
        )


def repeats_of(sweep: Sweep) -> tuple[Run, ...]:
    """For each potential, its repeats as a batch, even where there is only one."""
    return sweep._runs
