"""Telling the user which of the model's draws can be steered."""

import dataclasses
import itertools
import warnings

from jaxips.engine.draws.paths import Paths
from jaxips.potentials.steering import Draws
from jaxips.results.answer import NOT_STEERED, Answer

_NO_LAW = " (it may seed another generator, or has no law that steering knows)"


def listed_in(answer: Answer, paths: Paths) -> Answer:
    """The answer, with what was read of its model."""
    lines = []
    for (words, site), source in itertools.zip_longest(paths.draws.named(), paths.sources):
        why = "" if site.is_steered or words.endswith(")") else _NO_LAW
        verdict = "steerable: " if site.is_steered else NOT_STEERED
        lines.append(f"{verdict}{words}{why}{f', {source}' * bool(source)}")
    return dataclasses.replace(answer, sites=tuple(lines), no_gradient=paths.why_no_slopes)


def warn_if_only_seeded(draws: Draws) -> bool:
    """Whether the model is one step with nothing to steer. The user then hears of it at once."""
    if draws.n_steps > 1 or draws.size or draws.init:
        return False
    warnings.warn(
        "This model is one step, and draws nothing that can be steered, at most a seed. Nothing "
        "then beats crude Monte Carlo, which takes 400 / P calls for 5%. Draw its inputs from the "
        "key or the rng that it is given, and hand them to the simulator. For another library's "
        "law, pass standard normal draws through its quantile function or its transformation.",
        stacklevel=2,
    )
    return True
