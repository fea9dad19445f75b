"""`estimate`: tune, freeze the potential, size the final sample, and only then draw it."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from jaxips import checks
from jaxips.engine.options import make_plan
from jaxips.engine.runners.base import Runner
from jaxips.engine.runners.opening import open_runner
from jaxips.methods.event import Evidence
from jaxips.methods.finish import FinalRuns, PotentialSampler, measure, surviving_ctrl_c
from jaxips.methods.task import Task
from jaxips.methods.tuning.climb import Tuning
from jaxips.methods.tuning.jumps import unseen_jumps
from jaxips.methods.tuning.pilots import Pilots
from jaxips.model import ExternalModel, Model
from jaxips.potentials import BasePotential, check_potential
from jaxips.results.answer import Answer
from jaxips.results.estimate import fields_of, from_tally
from jaxips.results.reliability import Findings
from jaxips.results.run import tally_of_event
from jaxips.results.tally import on_host

_HITS_FOR_CRUDE = 20  # In the first pilot. Fewer do not show that crude Monte Carlo will do.
_PILOTS_OF_A_TUNING = 8  # The least that one takes, which crude Monte Carlo has to beat.
_FAMILIES = 150  # Behind a final fit. Its noise then adds little to the variance.
# Where steps are costly, a fit rests on this share of the families that the answer will.
_COSTLY_SHARE, _FEWEST_COSTLY, _MOST_COSTLY = 0.15, 20, 60
_FEWEST_FINAL = 4096  # Particles. A smaller sample saves nothing that one would notice.


def estimate(
    key: Any,
    model: Model | ExternalModel,
    *,
    above: float | None = None,
    below: float | None = None,
    rel_error: float = 0.05,
    max_model_steps: float | None = None,
    potential: BasePotential | Literal["tune"] | None = "tune",
    features: Callable[..., Any] | None = None,
    record: Callable[..., Any] | None = None,
    pilot_particles: int | None = None,
    progress: bool | None = None,
    mesh: Any = None,
    executor: Any = None,
    checkpoint: Any = None,
) -> Answer:
    """Estimate P(above <= final score < below), with no hand tuning.

    Pilots learn a potential and measure its variance. The answer comes from fresh runs alone,
    whose number is fixed beforehand; more are added only if those fall short. Ctrl-C returns
    what has been finished.

    Args:
        key: A JAX key or an integer seed.
        model: The Markov chain.
        above: The lower bound of the event, if any.
        below: The upper bound of the event, if any.
        rel_error: The relative standard error to reach.
        max_model_steps: The budget, in steps of single particles, of which the pilots get at
            most half. By default 2e9 for a `Model` and 4e6 for an `ExternalModel`.
        potential: A potential to use in place of tuning one; None is crude Monte Carlo.
        features: As for `tune`.
        record: `record(state, t)` gives what to keep of each path, in the result's `run`.
        pilot_particles: As for `tune`.
        progress: Whether to show progress; by default, only on a terminal.
        mesh: A `jax.sharding.Mesh` to spread the final runs of a `Model` over.
        executor: A `concurrent.futures.Executor` or a Dask client, for an `ExternalModel`.
        checkpoint: A folder in which to keep progress. Repeat the call to resume.

    Raises:
        ModelError: If the model gives NaN.
    """
    with open_runner(model, None, mesh, executor, checkpoint, progress) as runner:
        return estimate_on(
            runner,
            key,
            above=above,
            below=below,
            rel_error=rel_error,
            max_model_steps=max_model_steps,
            potential=potential,
            features=features,
            record=record,
            pilot_particles=pilot_particles,
        )


def estimate_on(
    runner: Runner,
    key: Any,
    *,
    rel_error: float = 0.05,
    potential: Any = "tune",
    record: Callable[..., Any] | None = None,
    **shared: Any,
) -> Answer:
    """`estimate`, for a call that has its runner already."""
    task = Task(runner, key, **shared)
    rel_error = checks.number("rel_error", rel_error, 0, 1)
    make_plan(runner.model, 1, record=record)
    tunes = isinstance(potential, str) and potential == "tune"
    if not tunes:
        check_potential(potential, runner.model.n_steps)

    task.begin(method="estimate", rel_error=rel_error)
    pilots, event = Pilots(task, task.budget / 2), task.event
    crude, sampler = pilots.first(), PotentialSampler(task, record)
    final, tuning = FinalRuns(sampler), None
    with surviving_ctrl_c("estimate") as interruption:
        evidence = Evidence().add(crude, event)
        if not tunes:
            sampler.potential = potential
            evidence = measure(lambda: pilots.trial(potential), event, pilots.affordable())
        elif (
            evidence.families < _HITS_FOR_CRUDE
            or evidence.variance / rel_error**2 > _PILOTS_OF_A_TUNING * pilots.n_particles
        ):
            few = np.clip(_COSTLY_SHARE / rel_error**2, _FEWEST_COSTLY, _MOST_COSTLY)
            tuning = Tuning(pilots, event, crude, few if runner.costly else _FAMILIES)
            tuning.run()
            sampler.potential, evidence = tuning.result(), tuning.evidence
        # With no hit to go by, try as hard again as the pilots did.
        blind, fewest = pilots.steps / sampler.cost, min(pilots.n_particles, _FEWEST_FINAL)
        final.draw(evidence, rel_error, task.budget - pilots.steps, blind, fewest)

    climbed = tuning is not None and not interruption.came
    findings = Findings(aimed=climbed, climbed=climbed, unfinished=not final.tallies)
    if not final.tallies:
        result = from_tally(tally_of_event(crude, event.above, event.below), findings=findings)
    else:
        if sampler.potential is not None:
            bare = final.estimate(findings)
            whole, part = unseen_jumps(crude, event, pilots, bare, max(final.steps, 1))
            findings = findings._replace(
                whole_jumps=whole / rel_error, part_jumps=part / max(bare.rel_error, 1e-300)
            )
        result = final.estimate(findings)
    seen = {
        "lowest_score": np.minimum(result.lowest_score, pilots.lowest),
        "highest_score": np.maximum(result.highest_score, pilots.highest),
    }
    return Answer(
        **fields_of(on_host(result)) | seen,
        potential=tuning.result() if tuning else sampler.potential,
        run=sampler.run,
        repeats=final.repeats,
        model_steps=pilots.steps + final.steps,
        target_rel_error=rel_error,
        interrupted=interruption.came,
    )
