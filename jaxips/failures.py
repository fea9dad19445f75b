"""`absorb_failures`: a model that goes on when the step of one particle fails."""

import copy
import dataclasses
import errno
import math
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxips import checks
from jaxips.model import Model, ModelError, UniformStep, check_model
from jaxips.path_scores import AnyModel
from jaxips.potentials.base import one_number
from jaxips.pytree import Fixed

# These are faults of the code or of the machine, whatever the particle. To count them as the
# model's would give a confident and wrong number.
_NOT_THE_PARTICLES = (ImportError, MemoryError, NameError, SyntaxError)
_OUT_OF_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.ENOMEM, errno.EMFILE)
_MOST_TRIES = 1000  # At making a batch fail again. One batch in 2,700 at the most needs more.


class Absorbing(NamedTuple):
    """The state of `absorb_failures(model, score)`."""

    state: Any  # The model's own. After a failure, the last sound one.
    failed: Any
    padded: Any  # The start held NaN, which then means no failure.
    score: Any


def holds_failures(state: Any) -> bool:
    """Whether a state, or its shape, is that of `absorb_failures` or of a wrapper of it."""
    is_absorbing = lambda x: isinstance(x, Absorbing)
    return any(map(is_absorbing, jax.tree.leaves(state, is_absorbing)))


def _holds_nan(state: Any, xp: Any, batched: bool = False) -> Any:
    """For one state, or for each of a batch."""
    found = xp.zeros((), bool)
    for leaf in jax.tree.leaves(state):
        if isinstance(leaf, float | complex | np.generic | np.ndarray | jax.Array):
            leaf = xp.asarray(leaf) if isinstance(leaf, float | complex) else leaf
            if jnp.issubdtype(leaf.dtype, jnp.inexact):
                found = found | xp.isnan(leaf).any(tuple(range(batched, leaf.ndim)))
    return found


@dataclasses.dataclass(frozen=True)
class _Part:
    """The wrapper's init or step. As equal wrappers compare equal, they compile once."""

    inner: Fixed
    score: Fixed
    failed_score: float


class _TracedInit(_Part):
    def __call__(self, key: jax.Array, *args: Any) -> Absorbing:
        state = self.inner.value(key, *args)
        score = one_number("score", self.score.value(state, jnp.int32(0), *args))
        return Absorbing(state, False, _holds_nan(state, jnp), score)


class _TracedStep(_Part):
    def __call__(self, source: jax.Array, before: Absorbing, t: Any, *args: Any) -> Any:
        result = self.inner.value(source, before.state, t, *args)
        structure: Any = jax.tree.structure(before.state)
        if jax.tree.structure(result) == structure:
            return self._settle(before, result, t, args)
        is_pair = isinstance(result, tuple) and len(result) == 2
        if not is_pair or jax.tree.structure(result[0]) != structure:
            return before._replace(state=result)  # The engine explains what is wrong with it.
        # A twisted step of importance sampling. The move that fails still has its ratio.
        state, log_ratio = result[0], one_number("The second part of step", result[1])
        return self._settle(before, state, t, args), jnp.where(before.failed, 0, log_ratio)

    def _settle(self, before: Absorbing, state: Any, t: Any, args: Any) -> Absorbing:
        score = one_number("score", self.score.value(state, t + 1, *args))
        failed = before.failed | jnp.isnan(score) | (~before.padded & _holds_nan(state, jnp))
        state = jax.tree.map(lambda old, new: jnp.where(failed, old, new), before.state, state)
        return Absorbing(state, failed, before.padded, jnp.where(failed, self.failed_score, score))


class _ExternalInit(_Part):
    def __call__(self, rng: np.random.Generator, *args: Any) -> Absorbing:
        state = self.inner.value(rng, *args)
        return Absorbing(state, False, _holds_nan(state, np), self.score.value(state, 0, *args))


class _ExternalStep(_Part):
    def __call__(self, rng: np.random.Generator, before: Absorbing, t: int, *args: Any) -> Any:
        if not before.failed and (moved := self._attempt(rng, before.state, t, args)):
            state, score = moved
            if not (np.isnan(score).any() or (not before.padded and _holds_nan(state, np))):
                return before._replace(state=state, score=score)
        return before._replace(failed=True, score=self.failed_score)

    def _attempt(self, rng: Any, state: Any, t: int, args: Any) -> tuple[Any, Any] | None:
        """The next state and its score, or None if either raises."""
        # A step may change its state in place. A program is given a copy of its file anyway.
        own = state if isinstance(state, os.PathLike) else copy.deepcopy(state)
        try:
            moved = self.inner.value(rng, own, t, *args)
            if moved is not None or state is None:
                return moved, self.score.value(moved, t + 1, *args)
        except Exception as error:
            if _is_not_the_particles(error):
                raise
            return None
        raise TypeError("step returned None. Return the state, even if it changed in place.")


def _is_not_the_particles(error: Exception) -> bool:
    out_of_room = isinstance(error, OSError) and error.errno in _OUT_OF_ROOM
    return out_of_room or isinstance(error, _NOT_THE_PARTICLES)


class _BatchedInit(_Part):
    def __call__(self, rng: np.random.Generator, n: int, *args: Any) -> Absorbing:
        fill = lambda x: np.asarray(x) if np.ndim(x) else np.full(n, x)
        state = jax.tree.map(fill, self.inner.value(rng, n, *args))
        score = np.asarray(self.score.value(state, 0, *args), float).reshape(n)
        return Absorbing(state, np.zeros(n, bool), fill(_holds_nan(state, np, True)), score)


class _BatchedStep(_ExternalStep):
    def __call__(self, rng: np.random.Generator, before: Absorbing, t: int, *args: Any) -> Any:
        def attempt(rows: np.ndarray) -> Any:
            return self._attempt(rng, jax.tree.map(lambda x: x[rows], before.state), t, args)

        state, failed = before.state, np.ones_like(before.failed)
        score = np.full(len(failed), self.failed_score)
        for rows, (moved, scores) in _sound_parts(attempt, np.flatnonzero(~before.failed)):
            scores = np.asarray(scores, float).reshape(len(rows))
            sound = ~np.isnan(scores) & (before.padded[rows] | ~_holds_nan(moved, np, True))
            state = _with_rows(state, rows[sound], moved, sound)
            failed[rows[sound]], score[rows[sound]] = False, scores[sound]
        return Absorbing(state, failed, before.padded, score)


def _with_rows(state: Any, rows: np.ndarray, source: Any, chosen: np.ndarray) -> Any:
    def put(old: np.ndarray, new: Any) -> np.ndarray:
        leaf = old.astype(np.result_type(old, np.asarray(new)))
        leaf[rows] = np.asarray(new)[chosen]
        return leaf

    return jax.tree.map(put, state, source)


def _sound_parts(attempt: Any, rows: np.ndarray) -> list[tuple[np.ndarray, Any]]:
    """Some groups of `rows` and their moves. Each row that is left out raised by itself."""
    if not len(rows):
        return []
    moved = attempt(rows)
    return [(rows, moved)] if moved else _given_a_failure(attempt, rows)


def _given_a_failure(attempt: Any, rows: np.ndarray) -> list[tuple[np.ndarray, Any]]:
    """The same, for rows of which at least one is known to raise.

    A smaller batch gets other draws, and to accept those would give a second chance to a
    particle that failed by its draws. So the halves are redone until one of them fails too.
    """
    if len(rows) == 1:
        return []
    halves = np.array_split(rows, 2)
    for _ in range(_MOST_TRIES):
        tried = [(half, attempt(half)) for half in halves]
        if not all(moved for _, moved in tried):
            return [
                part
                for half, moved in tried
                for part in ([(half, moved)] if moved else _given_a_failure(attempt, half))
            ]
    raise ModelError(
        f"A batch raised, and {_MOST_TRIES:,} more tries did not, so absorb_failures cannot tell "
        "which particle failed. Make step give NaN for that particle, or use batched=False."
    )


def _kept_score(state: Absorbing, t: Any, *args: Any) -> Any:
    return state.score


def absorb_failures(model: AnyModel, score: float) -> AnyModel:
    """The model in which a particle whose step fails stays put, with `score` from then on.

    A step fails if its state or its score is NaN, if it raises, or if its program crashes or
    times out. An infinite `score` counts the failures as hits or as misses, so two calls, with
    inf and with −inf, bound a probability. A start that fails is still an error.

    The state has the fields `state`, of the given model, `failed` and `score`.

    Args:
        model: The Markov chain. For an event about the path, apply `running_max` or
            `time_average` to the result.
        score: The score of a particle that has failed.
    """
    check_model(model)
    rest = Fixed(model.score), checks.number("score", score, -math.inf, math.inf, closed=True)
    kinds: Any = _TracedInit, _TracedStep
    if not isinstance(model, Model):
        kinds = (_BatchedInit, _BatchedStep) if model.batched else (_ExternalInit, _ExternalStep)
    step = kinds[1](Fixed(model.step), *rest)
    if isinstance(model.step, UniformStep):
        step = UniformStep(kinds[1](Fixed(model.step.move), *rest), model.step.n_uniforms)
    init = kinds[0](Fixed(model.init), *rest)
    return dataclasses.replace(model, init=init, step=step, score=_kept_score)
