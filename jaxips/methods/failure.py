"""Raising the failure of a run, with the case that replays it."""

import numpy as np

from jaxips import checks
from jaxips.engine.keys import as_key
from jaxips.engine.options import Plan
from jaxips.engine.runners.base import Runner
from jaxips.model import ModelError
from jaxips.path_scores import Watched
from jaxips.potentials import BasePotential
from jaxips.results.run import Run, Status, explain_failure, part_of


def raise_failed_case(
    runner: Runner, runs: Run, potential: BasePotential | None, plan: Plan
) -> None:
    """Raise the first failure, if any, of a run or a batch that `runner` made, unless traced."""
    status = runs.status
    if checks.is_traced(status) or Status.FAILED not in np.asarray(status).ravel().tolist():
        return
    for index in np.argwhere(np.asarray(status) == Status.FAILED)[:1]:
        run = part_of(runs, tuple(index)) if len(index) else runs
        # A run of a batch may round differently alone, and then need not fail again.
        case = runner.failed_case(as_key(run.key_data), potential, plan)
        if case is None:
            raise ModelError(explain_failure(run))
        if isinstance(case.state, Watched):  # The pilots' wrapper, which the user never sees.
            case.state = case.state.state
        case.args = (f"{explain_failure(run)} {case}",)
        raise case
