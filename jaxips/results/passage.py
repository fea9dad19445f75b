"""`Passage`: the result of `first_passage`."""

from typing import Any

import numpy as np

from jaxips import checks
from jaxips.pytree import pytree, static
from jaxips.results.committor import HasCommittor
from jaxips.results.estimate import Estimate
from jaxips.results.sensitivity import Sensitivity, lines_of


@pytree
class Passage(Estimate, HasCommittor):
    """The probability of reaching a level before a stopping set: an `Estimate`, and more.

    `committor(states)` gives the chance of reaching the level first from a batch of states.

    Attributes:
        levels: Those given, or else levels on the way at which the chance grows fourfold.
        n_particles: The starts of each final run.
        repeats: The number of final runs; 0 if the pilots did not arrive.
        key_data: The words of the key; `jax.random.wrap_key_data` gives the key back.
        model_steps: The steps of single particles that were made, pilots included.
        pilot_steps: Those of them that only learned the guide and sized the sample.
        n_cut_off: The paths that reached the model's `n_steps` undecided, and count as misses.
        cut_off_share: The fraction by which the value would rise, as the pilots reckon it, if
            those paths had gone on.
        paths: What `record` gave along paths that made it, with leaves (times, paths, ...).
            The paths have equal weights, and each keeps its last value once it has arrived.
            None without `record`, or without a hit.
        durations: The time at which each of those paths arrived.
        sensitivity: The `Sensitivity` that was asked for, or None.
        method: "splitting", or "crude" if the passage was common enough to need none.
        interrupted: Whether Ctrl-C cut the work short.
    """

    levels: Any
    n_particles: Any
    repeats: Any
    key_data: Any
    model_steps: Any
    pilot_steps: Any
    n_cut_off: Any
    cut_off_share: Any
    paths: Any = None
    durations: Any = None
    sensitivity: Sensitivity | None = None
    method: str = static(default="splitting")
    interrupted: Any = False
    _committor: Any = None

    def __repr__(self) -> str:
        lines = [Estimate.__repr__(self)]
        if not checks.is_traced(self) and not self.shape:
            lines.append(
                f"  {np.size(self.levels)} levels on the way; {self.model_steps:,} model steps, "
                f"{self.pilot_steps:,} of them in pilots"
            )
            if self.n_cut_off:
                lines.append(
                    f"  {self.n_cut_off:,} paths were cut off at n_steps, and could add about "
                    f"{100 * self.cut_off_share:.2g}%"
                )
            lines += lines_of(self.sensitivity)
        return "\n".join(lines)
