"""The numbers that the particles of an external run draw from a plan, and their weights.

They follow from the run's key, the time and the particle's index alone. So they do not depend on
how the particles are shared out, and a step can be made again with no more than its seed.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxips.engine.generator.layout import is_regular
from jaxips.engine.generator.rows import Feed, filled, move_batch
from jaxips.engine.generator.tape import places_of
from jaxips.failures import absorb_failures
from jaxips.model import ExternalModel
from jaxips.potentials.steering import (
    SteeringPlan,
    choices_of,
    draws_of,
    is_product,
    knots_of,
    laws_of,
    narrows_of,
    width,
)
from jaxips.potentials.warps import rewarped, warped
from jaxips.pytree import Fixed

# A particle's own seed has a spawn key of one index, and its children's add to that.
_NUMBERS, _LAWS = (2**32 - 1, 0), (2**32 - 1, 1)


def _uniforms(entropy: Any, stream: tuple[int, ...], start: int, stop: int, each: int) -> Any:
    """The rows start … stop − 1 of one long table. Each number takes one word, so rows can jump."""
    bits = np.random.PCG64(np.random.SeedSequence(entropy, spawn_key=stream)).advance(start * each)
    return ((bits.random_raw((stop - start, each)) >> np.uint64(12)) + 0.5) * 2.0**-52


def choices_and_noise(
    entropy: list[list[int]], widths: list[int], rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The uniforms that chose the laws of some particles of a run, and their noise at all times."""
    table = lambda words, stream, each: _uniforms(words, stream, 0, int(rows.max()) + 1, each)[rows]
    noise = [table(words, _NUMBERS, each) for words, each in zip(entropy, widths, strict=True)]
    return table(entropy[0], _LAWS, 1)[:, 0], special.ndtri(np.hstack(noise))


class Steering:
    """A plan in NumPy, less the laws that only pad it, for the run with this `entropy` by time.

    With `singly`, a scout has found that the rows of a batch do not keep to their own numbers.
    """

    def __init__(self, plan: SteeringPlan, entropy: list[list[int]], singly: bool = False) -> None:
        self._draws, self._entropy, knots = draws_of(plan), entropy, knots_of(plan)
        real = np.isfinite(laws_of(plan)[2])
        self._centres, self._spreads, log_shares, self._ways = (
            np.asarray(x)[real] for x in laws_of(plan)
        )
        self._log_shares = special.log_softmax(log_shares.astype(float))
        self._knots = None if knots is None else np.asarray(knots, float)
        self._choices = None if choices_of(plan) is None else np.asarray(choices_of(plan))[real]
        narrows, self._is_product = narrows_of(plan), is_product(plan)
        self._oblique = narrows and tuple(np.asarray(x, float)[real] for x in narrows)
        self._last: tuple[Any, ...] = (None,)  # The last result of `_along_axes`, after its span.
        self._places = places_of(self._draws.init), places_of(self._draws.step)
        self._singly = [singly or not is_regular(sites) for sites in self._draws[:2]]

    def _along_axes(self, laws: np.ndarray, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The pushes on some particles' noise along their laws' axes, and the log ratios of those.

        An axis spans the steps, so this makes the noise of whole paths.
        """
        if (last := self._last)[0] == (start, stop):
            return last[1:]
        assert self._oblique
        (axes, widths), draws = self._oblique, self._draws
        sizes = [width(draws.init)] + [width(draws.step)] * draws.n_steps
        pairs = zip(self._entropy, sizes, strict=True)
        noise = special.ndtri(np.hstack([_uniforms(x, _NUMBERS, start, stop, n) for x, n in pairs]))
        pushes, logs = np.zeros((len(laws), axes.shape[1])), np.zeros((len(laws), len(axes)))
        for row, law in enumerate(laws):  # One by one, so that no row's rounding depends on others.
            pushes[row] = (widths[law] - 1) * (axes[law] @ noise[row])
            z = self._centres[law] + self._spreads[law] * (noise[row] + pushes[row] @ axes[law])
            offsets = (axes * (z - self._centres)[:, None]).sum(2)
            logs[row] = (offsets**2 * (1 - widths**-2) / 2 - np.log(widths)).sum(1)
        self._last = (start, stop), pushes, logs
        return pushes, logs

    def draw(
        self, entropy: list[int], t: int, start: int, stop: int, marks: bool = False
    ) -> tuple[Feed, Callable[[], np.ndarray]]:
        """What makes these particles' states of time t, and then its log ratios (particles, laws).

        If the particles move one by one, the feed `marks` the numbers that they take. The others
        have no effect, and would only add noise to the weights.
        """
        ends = np.cumsum(np.exp(self._log_shares))[:-1]
        laws = np.searchsorted(ends, _uniforms(self._entropy[0], _LAWS, start, stop, 1)[:, 0])
        now = lambda first, later: (later[..., t - 1, :] if t else first).astype(float)
        centres, spreads = (now(*self._draws.split(x)) for x in (self._centres, self._spreads))
        noise = special.ndtri(_uniforms(entropy, _NUMBERS, start, stop, centres.shape[1]))
        of_axes: Any = 0
        if self._oblique:
            pushes, logs = self._along_axes(laws, start, stop)
            axes = now(*self._draws.split(self._oblique[0]))
            noise, of_axes = noise + (pushes[..., None] * axes[laws]).sum(1), 0 if t else logs
        y = centres[laws] + spreads[laws] * noise
        taken = np.zeros(y.shape, bool) if marks and self._is_product else None
        knots, views = self._knots if t else None, None
        if t and self._choices is not None:
            choices = self._choices[:, t - 1]
            z, seen, log_factors = rewarped(y, choices[laws], self._knots, np)
            views = [(seen[i], log_factors[i]) for i in choices]
        else:
            z = warped(y, knots, np)[0]

        def log_ratios() -> np.ndarray:
            counts = True if taken is None else taken
            seen = views or [(y, warped(y, knots, np, counts)[1])] * len(centres)
            # Row by row, since a product of matrices rounds by how many rows it has.
            terms = [
                (((x**2 - ((x - centre) / spread) ** 2) / 2 - np.log(spread)) * counts).sum(1) - log
                for centre, spread, (x, log) in zip(centres, spreads, seen, strict=True)
            ]
            return np.stack(terms, 1) + of_axes

        return Feed(self._places[bool(t)], z, self._singly[bool(t)], taken), log_ratios

    def log_weights_and_ways(self, log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What undoes the whole mixture, and the way of the law that explains each path best."""
        terms = log_ratios + self._log_shares
        return -special.logsumexp(terms, 1), self._ways[terms.argmax(1)]

    def replaying(self, model: ExternalModel) -> ExternalModel:
        """The model that, given the plain generator of a particle, steps as that particle did."""

        def fed(rng: Any, t: int, n: int | None, parents: Any, args: tuple[Any, ...]) -> Any:
            def call(rng: np.random.Generator, state: Any, *size: int) -> Any:
                return model.step(rng, state, t - 1, *args) if t else model.init(rng, *size, *args)

            def move(rng: np.random.Generator, states: Any, rows: np.ndarray) -> Any:
                return filled(call(rng, states, len(rows)), len(rows))

            seed = rng.bit_generator.seed_seq
            (start,) = seed.spawn_key
            feed, _ = self.draw(seed.entropy, t, start, start + (n or 1))
            if not n:
                return call(feed.generator(seed, 0), parents)
            own = lambda row: np.random.SeedSequence(seed.entropy, spawn_key=(start + row,))
            return move_batch(move, feed, parents, lambda count: map(own, range(count)))[0]

        def init(rng: np.random.Generator, *args: Any) -> Any:
            return fed(rng, 0, args[0] if model.batched else None, None, args[model.batched :])

        def step(rng: np.random.Generator, state: Any, t: int, *args: Any) -> Any:
            n = len(jax.tree.leaves(state)[0]) if model.batched else None
            return fed(rng, t + 1, n, state, args)

        return dataclasses.replace(model, init=init, step=step)


def steerable(model: ExternalModel) -> ExternalModel:
    """The model, in batches whose rows keep their places.

    `absorb_failures` steps parts of a batch, and those again when one fails. That would give a
    particle other numbers than it is weighed by, so such a model goes one particle at a time.
    """
    part: Any = model.step
    while part is not None and type(part).__module__ != absorb_failures.__module__:
        inner = getattr(part, "inner", None)
        part = inner.value if isinstance(inner, Fixed) else None
    return dataclasses.replace(model, batch_size=1) if part and model.batched else model
