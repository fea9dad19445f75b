"""The options of a run, checked once for every method that takes them."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxips import checks
from jaxips.engine.resampling import SCHEMES
from jaxips.model import ExternalModel, Model, check_model, uniform_step_of
from jaxips.pytree import Fixed
from jaxips.results.run import Settings


@dataclasses.dataclass(frozen=True)
class Plan:
    """All of a run that is compiled in. Equal plans share one program."""

    settings: Settings
    record: Fixed  # Holds the function, or None.
    record_times: tuple[int, ...] | None = None  # None stands for every time.
    progress: bool = False

    @property
    def times(self) -> tuple[int, ...]:
        """The times at which to record; none without a function."""
        if self.record.value is None:
            return ()
        return self.record_times or tuple(range(self.settings.n_steps + 1))


def make_plan(
    model: Model | ExternalModel,
    n_particles: Any,
    *,
    resampling: str = "systematic",
    select_every: Any = 1,
    ess_threshold: float | None = None,
    record: Callable[..., Any] | None = None,
    progress: bool = False,
    sampling: str = "random",
) -> Plan:
    """Check the options of `simulate`."""
    check_model(model)
    if ess_threshold is not None:
        ess_threshold = checks.number("ess_threshold", ess_threshold, 0, 1, closed=True)
    if record is not None:
        checks.function("record", record, "state, t")
    settings = Settings(
        n_particles=checks.count("n_particles", n_particles),
        n_steps=model.n_steps,
        resampling=checks.choice("resampling", resampling, SCHEMES),
        select_every=min(checks.count("select_every", select_every), 2**31 - 1),
        ess_threshold=ess_threshold,
        sampling=checks.choice("sampling", sampling, ("random", "rqmc")),
    )
    if sampling == "rqmc":
        uniform_step_of(model)
    return Plan(settings, Fixed(record), progress=bool(progress))
