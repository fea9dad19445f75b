"""The case of a failure: all that it takes to make the same call of the model again."""

import pickle
from typing import Any, NamedTuple

from jaxips.engine.external import packing, restart
from jaxips.engine.external.packing import Stacked, States
from jaxips.engine.external.seeds import plain_seed
from jaxips.engine.generator.rows import Feed
from jaxips.model import ModelError
from jaxips.path_scores import Watched

_GENERATOR = "numpy.random.default_rng(error.seed)"


class _SteeredError(ModelError):
    """No number can seed a steered step. But `default_rng` hands a generator back as it is."""

    case: "Case"

    @property
    def seed(self) -> Any:
        """A new generator, which draws what the step drew."""
        assert self.case.feed is not None
        return Feed(*self.case.feed).generator(self.case.seed, None if self.case.n_batched else 0)


class Case(NamedTuple):
    """One call of `init` or `step`."""

    t: int  # The time of the states that it makes.
    first: int  # The particle, or the first of the batch.
    n_batched: int | None
    seed: tuple[int, ...]
    state: bytes  # The pickle of what `step` was given.
    files: list[str]  # The restart files in that state.
    feed: tuple[Any, ...] | None = None  # The numbers that it drew, if it was steered.

    @property
    def place(self) -> str:
        """Which particles, and when."""
        t, first, n = self.t, self.first, self.n_batched
        who = f"particles {first} to {first + n - 1}" if n else f"particle {first}"
        when = f"step {t - 1}, the move from time {t - 1} to {t}" if t else "the start"
        return f"{who} in {when}"

    def error(self, message: str, absorbable: bool = True) -> ModelError:
        """The error that holds this case, and says what can be done with it."""
        if self.t:
            call = f"step({_GENERATOR}, error.state, error.time"
        else:
            call = f"init({_GENERATOR}" + (f", {self.n_batched}" if self.n_batched else "")
        message += f"\nTo replay it, catch this error and call model.{call}, *model.args)."
        if absorbable and self.t:
            message += " To go on past such particles, use jaxips.absorb_failures(model, score)."
        error: ModelError
        if self.feed:
            error = _SteeredError(message)
            error.case = self
        else:
            error = ModelError(message)
            error.seed = self.seed
        error.state = pickle.loads(self.state)
        if isinstance(error.state, Watched):  # The pilots' wrapper, which the user never sees.
            error.state = error.state.state
        error.time = self.t - 1 if self.t else None
        return error


def case_of(
    t: int,
    entropy: list[int],
    first: int,
    n_batched: int | None,
    parents: States | None,
    feed: Feed | None,
) -> Case:
    """The case of the call that moves `parents`: one particle, a batch, or none at the start."""
    state = None
    if parents is not None:
        state = parents.tree if isinstance(parents, Stacked) else packing.one(parents, 0)
    with restart.serving("") as scope:
        pickled = packing.freeze("The state", state)
    seed = plain_seed(entropy, first)
    return Case(t, first, n_batched, seed, pickled, scope.files, feed and tuple(feed))
