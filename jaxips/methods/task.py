"""What `tune` and `estimate` are asked to do."""

import math
from collections.abc import Callable
from typing import Any

from jaxips import checks
from jaxips.engine import memory
from jaxips.engine.keys import as_key
from jaxips.engine.runners.base import Runner
from jaxips.methods.event import Event
from jaxips.potentials import BasePotential
from jaxips.results.answer import Answer
from jaxips.results.quantile import Quantile

FEWEST_PARTICLES = 16
_FEWEST_PILOTS = 8  # That a budget must pay for, so that half of it gives one fit and its trial.


def power_of_two(most: float, limit: int) -> int:
    """The size of a run. Sizes come from a short list, so that calls share compiled programs."""
    return 2 ** int(math.log2(min(max(most, FEWEST_PARTICLES), limit)))


def _potential_of(start: Any) -> BasePotential | None:
    start = start.answer if isinstance(start, Quantile) else start
    start = start.potential if isinstance(start, Answer) else start
    if not isinstance(start, BasePotential | None):
        raise TypeError(
            "start must be a result of jaxips.estimate, jaxips.quantile or jaxips.tune, but got a "
            f"{type(start).__name__}."
        )
    return start


class Task:
    """The arguments that `tune` and `estimate` share, checked."""

    def __init__(
        self,
        runner: Runner,
        key: Any,
        above: Any = None,
        below: Any = None,
        features: Callable[..., Any] | None = None,
        max_model_steps: float | None = None,
        pilot_particles: int | None = None,
        start: Any = None,
    ) -> None:
        self.runner, self.key, self.features = runner, as_key(key), features
        self._checked_before = runner.check_steps
        memory.require_steps(runner.model.n_steps)
        self.start = _potential_of(start)  # One that served for a task like this one.
        # Is shown each batch of final runs: their sampler, the runs, and how many of them count.
        self.watch: Callable[..., None] = lambda sampler, runs, n: None
        self.serves_one_event = False  # Whether the final runs need tell nothing of a nearby one.
        bounds = checks.single_event(above, below)
        if checks.is_traced(self.key, runner.model, bounds):
            raise TypeError(
                "tune and estimate decide what to run from what they have seen, so they cannot "
                "run under jit or vmap. Tune once, then transform simulate with that potential."
            )
        self.event = Event(*map(float, bounds))
        if features is not None:
            checks.function("features", features, "state, t")
        self.pilot_particles = None
        if pilot_particles is not None:
            self.pilot_particles = checks.count(
                "pilot_particles", pilot_particles, FEWEST_PARTICLES
            )
        least = _FEWEST_PILOTS * (self.pilot_particles or FEWEST_PARTICLES) * runner.model.n_steps
        self.least_budget = least
        self.budget = max(runner.default_budget, least)
        if max_model_steps is not None:
            self.budget = checks.number("max_model_steps", max_model_steps, 0, math.inf)
        if self.budget < least:
            raise ValueError(
                f"max_model_steps={max_model_steps!r} is too small for any pilot. It counts the "
                f"steps of single particles, and must be at least {least:,} here."
            )
        runner.meter.allow(self.budget)

    @property
    def check_steps(self) -> int:
        """The steps that the runner has taken on its own account since the task was set."""
        return self.runner.check_steps - self._checked_before

    def begin(self, **call: Any) -> None:
        """Claim the folder for the call with these further arguments."""
        call |= {"above": repr(self.event.above), "below": repr(self.event.below)}
        call |= {"max_model_steps": self.budget, "pilot_particles": self.pilot_particles}
        self.runner.claim(self.key, call)
