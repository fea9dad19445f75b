"""Models whose score sums up the path so far. The state grows to hold the summary."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxips import checks
from jaxips.model import ExternalModel, Model, UniformStep, check_model, float_bits
from jaxips.potentials import one_number
from jaxips.pytree import Fixed

AnyModel = TypeVar("AnyModel", bound=Model | ExternalModel)


class RunningMax(NamedTuple):
    """The state of `running_max(model)`: the model's own state and score, and their maximum."""

    state: Any
    score: Any
    maximum: Any


class TimeAverage(NamedTuple):
    """The state of `time_average(model)`: the model's own state and score, and their mean."""

    state: Any
    score: Any
    total: Any  # A sum stays exact for whole numbers, which a running mean would not.
    mean: Any


class Watched(NamedTuple):
    """A state with its score beside it, so that a `record` can see both."""

    state: Any
    score: Any


def _namespace(score: Any) -> Any:
    return jnp if isinstance(score, jax.Array) else np


@dataclasses.dataclass(frozen=True)
class _Maximum:
    since: int

    def __call__(self, before: Any, state: Any, score: Any, t: Any) -> RunningMax:
        if before is None:
            return RunningMax(state, score, score)
        xp = _namespace(score)
        highest = xp.where(t <= self.since, score, xp.maximum(before.maximum, score))
        return RunningMax(state, score, highest[()])


def _average(before: Any, state: Any, score: Any, t: Any) -> TimeAverage:
    if before is None:
        return TimeAverage(state, score, _namespace(score).zeros_like(score)[()], score)
    total = before.total + score
    return TimeAverage(state, score, total, total / _namespace(score).asarray(t, float))


def watch(before: Any, state: Any, score: Any, t: Any) -> Watched:
    """The summary that is just the present score."""
    return Watched(state, score)


@dataclasses.dataclass(frozen=True)
class _Extended:
    """The wrapper's init or step. As equal wrappers compare equal, they compile once."""

    inner: Fixed
    score: Fixed
    summarise: Callable[..., Any]
    traced: bool

    def _wrap(self, before: Any, state: Any, t: Any, args: tuple[Any, ...]) -> Any:
        score = self.score.value(state, t, *args)
        score = one_number("score", score) if self.traced else np.array(score, float)[()]
        return self.summarise(before, state, score, t)


class _Init(_Extended):
    def __call__(self, source: Any, *args: Any) -> Any:
        t = jnp.int32(0) if self.traced else 0
        return self._wrap(None, self.inner.value(source, *args), t, args)


class _BatchedInit(_Extended):
    def __call__(self, rng: Any, n: int, *args: Any) -> Any:
        return self._wrap(None, self.inner.value(rng, n, *args), 0, args)


class _Step(_Extended):
    def __call__(self, source: Any, before: Any, t: Any, *args: Any) -> Any:
        return self._wrap(before, self.inner.value(source, before.state, t, *args), t + 1, args)


def _last_field(state: Any, t: Any, *args: Any) -> Any:
    return state[-1]


def extend(model: AnyModel, summarise: Callable[..., Any]) -> AnyModel:
    """The model whose state is `summarise(before, state, score, t)`, with its score last."""
    check_model(model)
    rest = (Fixed(model.score), summarise, isinstance(model, Model))
    step: Any = _Step(Fixed(model.step), *rest)
    if isinstance(model.step, UniformStep):
        step = UniformStep(_Step(Fixed(model.step.move), *rest), model.step.n_uniforms)
    init = (_BatchedInit if getattr(model, "batched", False) else _Init)(Fixed(model.init), *rest)
    return dataclasses.replace(model, init=init, step=step, score=_last_field)


@dataclasses.dataclass(frozen=True)
class _Mirrored:
    score: Fixed

    def __call__(self, *inputs: Any) -> Any:
        xp = _namespace(score := self.score.value(*inputs))
        score, spacing = xp.asarray(score, float), np.finfo(f"float{float_bits()}")
        return -score * (1 + spacing.eps * xp.sign(score)) - spacing.tiny


def mirrored(model: AnyModel) -> AnyModel:
    """The model whose score is at least −x just where the given one's is below x."""
    return dataclasses.replace(model, score=_Mirrored(Fixed(model.score)))


def running_max(model: AnyModel, *, since: int = 0) -> AnyModel:
    """The model whose score is the maximum of the given one's over times 0 … t.

    Its state has the fields `state` and `score`, of the given model, and `maximum`.

    Args:
        model: The Markov chain.
        since: A later time from which to take the maximum. Until then the score is unchanged.
    """
    return extend(model, _Maximum(checks.count("since", since, minimum=0)))


def time_average(model: AnyModel) -> AnyModel:
    """The model whose score is the mean of the given one's over times 1 … t.

    Its state has the fields `state` and `score`, of the given model, `total` and `mean`. At
    time 0 the score is the given model's.
    """
    return extend(model, _average)
