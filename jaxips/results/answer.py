"""`Answer`: the estimate that `jaxips.estimate` returns, with how it was reached."""

from typing import Any

from jaxips import checks
from jaxips.pytree import pytree, static
from jaxips.results.conditional import Conditional
from jaxips.results.drivers import Driver
from jaxips.results.estimate import Estimate
from jaxips.results.given import Way
from jaxips.results.run import Run
from jaxips.results.sensitivity import Sensitivity, lines_of

_MOST_WAYS_SHOWN, _MOST_DRIVERS_SHOWN = 6, 3
NOT_STEERED = "not steered: "  # Begins the line of such a site.
# The methods that have no potential and make no runs, each in words.
POINTWISE = {"subsets": "subset simulation", "surrogate": "a corrected surrogate"}


@pytree
class Answer(Estimate):
    """An `Estimate` from `jaxips.estimate`.

    Attributes:
        potential: The potential or the steering plan of the final runs; None for crude Monte
            Carlo. If they sharpened a plan for this very level, it is the plan before that.
        run: For densities and paths: one of the final runs, or under steering the first of them
            joined into one. None if none had finished.
        repeats: The number of final runs that the estimate pools.
        model_steps: The steps of single particles taken, those of scouts, pilots and checks
            included. A step that was differentiated counts as three.
        target_rel_error: The relative error that was asked for.
        interrupted: Whether Ctrl-C cut the work short.
        method: What gave the value: "crude", "selection", "steering", "subsets" or "surrogate". The
            last two have no `potential`, `run`, `ways` or `drivers`.
        ways: The `Way`s in which the event happens, likeliest first. Selection gives one.
        shortfall: The mean final score given the event, as an `Estimate`; NaN with no hit.
        branches: The file and line of each branch of the model that puts the value in doubt.
        drivers: A `Driver` for each place where the model's draws were steered, largest share
            first. It is empty unless steering gave the value.
        sensitivity: The `Sensitivity` that was asked for, or None.
        sites: A line for each place where the model draws, which says whether its numbers can be
            steered, and if not, why. It is empty if a potential or a plan was given.
        no_gradient: Why the search had to do without JAX's gradient of the score, if it did.
    """

    potential: Any
    run: Run | None
    repeats: Any
    model_steps: Any
    target_rel_error: Any
    interrupted: Any = False
    method: str = static(default="")
    ways: tuple[Way, ...] = ()
    shortfall: Estimate | None = None
    branches: tuple[str, ...] = static(default=())
    drivers: tuple[Driver, ...] = ()
    sensitivity: Sensitivity | None = None
    sites: tuple[str, ...] = static(default=())
    no_gradient: str = static(default="")
    _event: Any = None  # The bounds above and below. A file from before `drivers` has none.
    _run_size: Any = None  # The particles of each final run.
    _calls: Any = None  # The normal numbers and the scores that a surrogate was fitted to.

    def __post_init__(self) -> None:
        if not self.method:  # A file from before there was a choice.
            object.__setattr__(self, "method", "crude" if self.potential is None else "selection")

    def conditional(self) -> Conditional:
        """The law of what `record` gave along the path, given the event that was asked for."""
        if self.method in POINTWISE:
            raise ValueError(
                f"This answer came from {POINTWISE[self.method]}, which keeps no paths. Call "
                'estimate with method="steering" or "selection" to get some.'
            )
        if self.run is None:
            raise ValueError("This answer holds no paths, since no final run had finished.")
        if self._event is None:
            raise ValueError(
                "This answer was saved without its event. Name the event, as in "
                "answer.run.conditional(above=...)."
            )
        return self.run.conditional(above=self._event[0], below=self._event[1])

    def __repr__(self) -> str:
        lines = [super().__repr__()]
        if self.shape or checks.is_traced(self):
            return lines[0]
        lines += account_of(self) + _lines_of_drivers(self) + lines_of(self.sensitivity)
        return "\n".join(lines)


def n_particles_of(answer: Answer) -> int:
    """The particles of all its final runs."""
    return int(answer.repeats * answer._run_size)


def why_no_drivers(answer: Answer) -> str:
    """The reason why an answer has none."""
    if not answer.n_hits:
        return "no path hit the event"
    if answer.method in POINTWISE:
        return f"{POINTWISE[answer.method]} gave the value"
    return "its draws were not kept" if answer.method == "steering" else "nothing was steered"


def _lines_of_drivers(answer: Answer) -> list[str]:
    if not answer.drivers:
        return [f"  no drivers to give, since {why_no_drivers(answer)}"] * bool(answer.n_hits)
    shown, rest = answer.drivers[:_MOST_DRIVERS_SHOWN], answer.drivers[_MOST_DRIVERS_SHOWN:]
    lines = [f"  driver, {100 * driver.share:.0f}%: {driver.name}" for driver in shown]
    share = 100 * sum(driver.share for driver in rest)
    return lines + [f"  {len(rest)} more in .drivers, {share:.0f}% together"] * bool(rest)


def account_of(answer: Answer) -> list[str]:
    """The lines that say how an answer was reached."""
    how = ({"crude": "crude Monte Carlo"} | POINTWISE).get(answer.method, answer.method)
    if answer.method == "selection":
        how += f"; potential: {getattr(answer.potential, 'kind', answer.potential)}"
    if answer.method == "steering" and len(answer.ways) > 1:
        shares = [f"{100 * way.share:.3g}%" for way in answer.ways[:_MOST_WAYS_SHOWN]]
        shares += ["..."] * (len(answer.ways) > _MOST_WAYS_SHOWN)
        how += f"; {len(answer.ways)} ways: {', '.join(shares)}"
    lines = [f"  {float(answer.model_steps):.3g} model steps; {how}"]
    alone = [line for line in answer.sites if line.startswith(NOT_STEERED)]
    alone = alone or [NOT_STEERED + words for words in getattr(answer.potential, "unsteered", ())]
    lines += [f"  {line}" for line in alone[:_MOST_WAYS_SHOWN]]
    lines += [f"  no gradient: {answer.no_gradient}"] * bool(answer.no_gradient)
    if answer.method == "surrogate":
        lines.append(
            "  So few calls cannot rule out a narrow way to the event that none came near."
        )
    if answer.n_hits and answer.rel_error > answer.target_rel_error:
        reuse = ", and pass potential=result.potential" * (answer.method not in POINTWISE)
        lines.append(
            f"  Stopped short of rel_error={float(answer.target_rel_error):g}. For more, raise "
            f"max_model_steps{reuse}."
        )
    return lines
