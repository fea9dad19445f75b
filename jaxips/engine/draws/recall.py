"""The z that particles of finished runs drew from a mixture, made again from their keys.

It is all NumPy, so it takes no model step and compiles nothing. It mirrors the way in which
`steered` draws, and `tests/methods/test_drivers.py` fails if the two part.
"""

from typing import Any

import numpy as np
from scipy import special

from jaxips.engine.cpu.threefry import cipher, is_partitionable
from jaxips.engine.draws.feed import OWN_STREAM
from jaxips.engine.draws.steered import lends_its_key
from jaxips.engine.generator.steered import choices_and_noise
from jaxips.engine.traced.whitening import reads_words
from jaxips.model import Model, float_bits
from jaxips.potentials.steering import (
    Draws,
    SteeringPlan,
    choices_of,
    draws_of,
    feedback_of,
    knots_of,
    laws_of,
    narrows_of,
    placed,
    width,
    windows_of,
)
from jaxips.potentials.warps import rewarped, warped

Key = tuple[np.ndarray, np.ndarray]  # The two words, as arrays of one shape.


def can_recall(plan: SteeringPlan) -> bool:
    """Under feedback z depends on the states, and JAX's older keys are split in another way."""
    return feedback_of(plan) is None and is_partitionable()


def recall(
    model: Any, plan: SteeringPlan, keys: np.ndarray, runs: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """The z (m, draws) of the particles `rows` (m,) of the `runs` (m,) that had `keys` (·, 2)."""
    draws, (centres, spreads, log_shares, _) = draws_of(plan), map(np.asarray, laws_of(plan))
    n = draws.n_steps
    counters = np.append(0, np.arange(n + 2, 2 * n + 2)).astype(np.uint32)  # As in `split_run`.
    of_times = cipher(keys[:, :1], keys[:, 1:], counters)
    if isinstance(model, Model):
        choices, noise, ends = _of_keys(model, plan, of_times, runs, rows)
    else:
        choices, noise = _of_generators(draws, of_times, runs, rows)
    laws = np.searchsorted(np.cumsum(special.softmax(log_shares))[:-1], choices)
    if narrows := narrows_of(plan):
        axes, widths = (np.asarray(x)[laws] for x in narrows)
        pushes = (widths - 1) * np.einsum("mad,md->ma", axes, noise)
        noise = noise + np.einsum("ma,mad->md", pushes, axes)
    if (windows := windows_of(plan)) is not None:
        own = laws < len(windows)
        noise[own] += placed(np.asarray(windows)[laws[own]], ends[own], draws)
    first, later = draws.split(centres[laws] + spreads[laws] * noise)
    if choices_of(plan) is None:
        later = warped(later, knots_of(plan), np)[0]
    else:
        later = rewarped(later, np.asarray(choices_of(plan))[laws], knots_of(plan), np)[0]
    return np.hstack([first, later.reshape(len(rows), -1)])


def _uniforms(key: Key, count: int) -> np.ndarray:
    """The leading 32 bits of so many draws from each key, along a new last axis."""
    high, low = cipher(key[0][..., None], key[1][..., None], np.arange(count, dtype=np.uint32))
    return ((high if float_bits() == 64 else high ^ low) + 0.5) * 2.0**-32


def _of_keys(
    model: Model, plan: SteeringPlan, of_times: Key, runs: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The uniform that chose each particle's law, its standard normal noise, and a window's end."""
    high, low = of_times[0][runs], of_times[1][runs] + rows[:, None].astype(np.uint32)
    if reads_words(model):
        high, low = cipher(high, low, np.uint32(0))  # As in `white`.
    of_law, of_start = (cipher(high[:, 0], low[:, 0], np.uint32(i)) for i in (1, 2))
    draws, of_steps = draws_of(plan), (high[:, 1:], low[:, 1:])
    if narrows_of(plan):  # All its noise comes from one seed.
        first, second = (np.bitwise_xor(*cipher(*of_start, np.uint32(i))) for i in (0, 1))
        of_start = cipher(first, second, np.uint32(0))
        times = np.arange(1, draws.n_steps + 1, dtype=np.uint32)
        of_steps = cipher(first[:, None], second[:, None], times)
    elif not lends_its_key(model, draws.step):
        of_steps = cipher(*of_steps, np.uint32(OWN_STREAM))
    later = _uniforms(of_steps, width(draws.step)).reshape(len(rows), -1)
    noise = special.ndtri(np.hstack([_uniforms(of_start, width(draws.init)), later]))
    word = np.bitwise_xor(*cipher(*cipher(*of_law, np.uint32(1)), np.uint32(0)))
    return _uniforms(of_law, 1)[:, 0], noise, (word % draws.n_steps).astype(int)


def _of_generators(draws: Draws, of_times: Key, runs: np.ndarray, rows: np.ndarray) -> Key:
    """The same for an `ExternalModel`."""
    choices, noise = np.zeros(len(rows)), np.zeros((len(rows), draws.size))
    widths = [width(draws.init)] + [width(draws.step)] * draws.n_steps
    for run in np.unique(runs):
        entropy, own = np.stack(of_times, -1)[run].tolist(), runs == run
        choices[own], noise[own] = choices_and_noise(entropy, widths, rows[own])
    return choices, noise
