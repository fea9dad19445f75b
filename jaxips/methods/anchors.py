"""An estimate that keeps its final runs, and the estimate of an event between two such."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxips.results.answer import Answer
from jaxips.results.estimate import Estimate, from_repeats
from jaxips.results.given import hits_of, tail_index
from jaxips.results.reliability import MAX_GAP, Findings
from jaxips.results.run import Run, part_of, tally_of_event, without_history
from jaxips.results.tally import on_host, stack


class Anchor:
    """`keep` watches the work, of which `answer` is the result."""

    answer: Answer

    def __init__(self) -> None:
        self._runs: dict[Any, list[Run]] = {}

    def keep(self, sampler: Any, runs: Run, n: int) -> None:
        """Take in a batch of final runs, of whichever method is being tried."""
        bare = dataclasses.replace(without_history(runs), states=None)
        self._runs.setdefault(sampler, []).extend(part_of(bare, i) for i in range(n))

    @property
    def runs(self) -> list[Run]:
        """Those behind the answer."""
        assert self.answer.run is not None
        key = self.answer.run.key_data
        return next(x for x in self._runs.values() if np.array_equal(x[0].key_data, key))

    def at(self, above: float, below: float) -> Estimate:
        """What they say of another event."""
        runs, steered = self.runs, self.answer.method == "steering"
        tallies = stack([on_host(tally_of_event(run, above, below)) for run in runs])
        index = steered and tail_index(np.concatenate([hits_of(x, above, below)[1] for x in runs]))
        findings = Findings(steered=steered, tail_index=index)
        return from_repeats(tallies, self.answer.method != "selection", findings)


def pooled(
    a: Estimate | None, b: Estimate | None, place: float, rel_error: float
) -> Estimate | None:
    """What two anchors say of a point at `place` from 0 to 1 between them, as one estimate.

    The weights owe nothing to the runs, so they add no bias. It is None unless both values are
    reliable, they agree, and together they reach `rel_error`.
    """
    if a is None or b is None or not (a.reliable and b.reliable):
        return None
    if abs(a.log_value - b.log_value) > MAX_GAP * math.hypot(a.rel_error, b.rel_error):
        return None
    both = stack([a, b])
    values = np.array([1 - place, place]) * np.exp(both.log_value - a.log_value)
    errors = values * both.rel_error
    result = dataclasses.replace(
        jax.tree.map(np.sum, both),
        _log_unit=a.log_value,
        _value=values.sum(),
        _error=np.linalg.norm(errors),
        _dof=both._dof.min(),
        _log_resolution=both._log_resolution.max(),
        _doubts=a._doubts,
        effective_families=values.sum() ** 2 / (values**2 / both.effective_families).sum(),
        lowest_score=both.lowest_score.min(),
        highest_score=both.highest_score.max(),
    )
    return result if result.rel_error <= rel_error else None
