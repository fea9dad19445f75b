"""`Answer`: the estimate that `jaxips.estimate` returns, with how it was reached."""

from typing import Any

from jaxips import checks
from jaxips.pytree import pytree, static
from jaxips.results.estimate import Estimate
from jaxips.results.given import Way
from jaxips.results.run import Run

_MOST_WAYS_SHOWN = 6


@pytree
class Answer(Estimate):
    """An `Estimate` from `jaxips.estimate`.

    Attributes:
        potential: The potential or the steering plan of the final runs; None for crude Monte
            Carlo.
        run: For densities and paths: one of the final runs, or under steering the first of them
            joined into one. None if none had finished.
        repeats: The number of final runs that the estimate pools.
        model_steps: The steps of single particles taken, those of scouts, pilots and checks
            included. A step that was differentiated counts as three.
        target_rel_error: The relative error that was asked for.
        interrupted: Whether Ctrl-C cut the work short.
        method: What gave the value: "crude", "selection" or "steering".
        ways: The `Way`s in which the event happens, likeliest first. Selection gives one.
        shortfall: The mean final score given the event, as an `Estimate`; NaN with no hit.
        branches: The file and line of each branch of the model that puts the value in doubt.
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

    def __post_init__(self) -> None:
        if not self.method:  # A file from before there was a choice.
            object.__setattr__(self, "method", "crude" if self.potential is None else "selection")

    def __repr__(self) -> str:
        lines = [super().__repr__()]
        if self.shape or checks.is_traced(self):
            return lines[0]
        return "\n".join(lines + account_of(self))


def account_of(answer: Answer) -> list[str]:
    """The lines that say how an answer was reached."""
    how = {"crude": "crude Monte Carlo"}.get(answer.method, answer.method)
    if answer.method == "selection":
        how += f"; potential: {getattr(answer.potential, 'kind', answer.potential)}"
    if answer.method == "steering" and len(answer.ways) > 1:
        shares = [f"{100 * way.share:.3g}%" for way in answer.ways[:_MOST_WAYS_SHOWN]]
        shares += ["..."] * (len(answer.ways) > _MOST_WAYS_SHOWN)
        how += f"; {len(answer.ways)} ways: {', '.join(shares)}"
    lines = [f"  {float(answer.model_steps):.3g} model steps; {how}"]
    lines += [f"  not steered: {words}" for words in getattr(answer.potential, "unsteered", ())]
    if answer.n_hits and answer.rel_error > answer.target_rel_error:
        lines.append(
            f"  Stopped short of rel_error={float(answer.target_rel_error):g}. For more, raise "
            "max_model_steps, and pass potential=result.potential."
        )
    return lines
