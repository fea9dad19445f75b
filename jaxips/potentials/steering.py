"""`SteeringPlan`: a mixture of normal laws for the random numbers that a model is fed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxips import checks
from jaxips.potentials.base import BasePotential
from jaxips.potentials.feedback import Feedback
from jaxips.pytree import pytree, static


class Site(NamedTuple):
    """One place in a model's init or step where it draws."""

    law: str
    words: str  # What a user would call it.
    size: int  # The numbers in one draw.
    turns: int  # The most draws in one call; 0 if a loop decides.
    rows: int  # It takes rows × size standard normal numbers.
    start: int  # The first of them, among those of its function; −1 if it is left alone.

    @property
    def is_steered(self) -> bool:
        """Whether it draws from the numbers that steering supplies."""
        return self.start >= 0


def width(sites: tuple[Site, ...]) -> int:
    """The standard normal numbers that one call of a function takes."""
    return max((site.start + site.rows * site.size for site in sites if site.is_steered), default=0)


class Draws(NamedTuple):
    """All the sites of a model. A path's z lists the start's numbers, and then each step's."""

    init: tuple[Site, ...]
    step: tuple[Site, ...]
    n_steps: int

    @property
    def size(self) -> int:
        """The length of a path's z."""
        return width(self.init) + self.n_steps * width(self.step)

    def split(self, z: Any) -> tuple[Any, Any]:
        """The last axis of z as the start's numbers, and as those of the steps: (steps, width)."""
        first = width(self.init)
        return z[..., :first], z[..., first:].reshape(*z.shape[:-1], self.n_steps, width(self.step))

    def where(self, holds: Callable[[Site], bool]) -> np.ndarray:
        """Which of a path's numbers go to the sites of which this holds."""
        found = np.zeros(self.size, bool)
        for sites, places in zip(self[:2], self.split(np.arange(self.size)), strict=True):
            for site in sites:
                if site.is_steered and holds(site):
                    found[places[..., site.start : site.start + site.rows * site.size]] = True
        return found

    def named(self) -> list[tuple[str, Site]]:
        """Each site, with words that say where it is."""
        functions = ("init", self.init), ("step", self.step)
        return [
            (f"draw {i + 1} of {name}, {site.words}", site)
            for name, sites in functions
            for i, site in enumerate(sites)
        ]

    @property
    def left_alone(self) -> tuple[str, ...]:
        """The sites that are not steered, in words."""
        return tuple(words for words, site in self.named() if not site.is_steered)


@pytree
class SteeringPlan(BasePotential):
    """Shifts of a model's own random numbers, learned by `jaxips.tune(method="steering")`.

    It goes wherever a potential goes. Each particle follows one of several normal laws, or else a
    push that depends on its state, and its weight undoes that. Any plan is unbiased, so it can be
    reused for nearby thresholds and parameters, on a model of the same length that makes the same
    draws.

    Attributes:
        variance: N × relative variance for the event it was made for, as its pilots measured
            it; NaN if they did not reach the event, or the plan failed its checks.
        model_steps: The single-particle steps that the scout and the pilots took.
        features: Always None, since a plan has no use for them.
    """

    _centres: Any  # (laws, draws)
    _spreads: Any  # (laws, draws)
    _log_shares: Any  # (laws,): −inf for one that only pads the plan to a usual size.
    _ways: Any  # (laws,): the way that each law belongs to.
    variance: Any
    model_steps: Any
    _draws: Draws = static()
    features: None = static(default=None)
    _knots: Any = None  # (numbers of a step, knots): the warp, if there is one.
    _feedback: Any = None  # The fields of a `Feedback`, which then draws for the steps.
    _choices: Any = None  # (laws, steps): the warp of each, if `_knots` has a first axis of warps.
    _axes: Any = None  # (laws, axes, draws): orthonormal directions with widths of their own, or 0.
    _widths: Any = None  # (laws, axes): its standard deviation along each. Its spreads there are 1.
    _windows: Any = None  # (first laws, length, width): shifts that end at a step drawn evenly.

    @property
    def kind(self) -> str:
        """What the plan is, in a few words."""
        if self._feedback is not None:
            return "steering, by feedback from the state"
        n_ways = len(np.unique(self._ways[np.isfinite(self._log_shares)]))
        when = ", at any time" * (self._windows is not None)
        return f"steering, {n_ways} way{'s' * (n_ways != 1)}{when}"

    @property
    def unsteered(self) -> tuple[str, ...]:
        """The model's draws that are left as they are. They cost no bias."""
        return self._draws.left_alone

    def check(self, n_steps: int) -> None:
        if self._draws.n_steps != n_steps:
            raise ValueError(
                f"This potential is a steering plan for n_steps={self._draws.n_steps}, and the "
                f"model has n_steps={n_steps}. Tune one for this model."
            )

    def __repr__(self) -> str:
        if checks.is_traced(self) or np.ndim(self._log_shares) != 1:
            return "SteeringPlan(traced or batched)"
        lines = [
            f"SteeringPlan: {self.kind}, on {self._draws.size:,} numbers of each path",
            f"  N × relative variance {float(self.variance):.3g}, "
            f"from pilots of {float(self.model_steps):.3g} model steps",
        ]
        return "\n".join(lines + [f"  not steered: {words}" for words in self.unsteered])


def draws_of(plan: SteeringPlan) -> Draws:
    """The sites of the model that a plan was made for."""
    return plan._draws


def laws_of(plan: SteeringPlan) -> tuple[Any, Any, Any, Any]:
    """The centres, the spreads, the log shares and the ways of a plan's laws."""
    return plan._centres, plan._spreads, plan._log_shares, plan._ways


def knots_of(plan: SteeringPlan) -> Any:
    """The knots of a plan's warp, or None."""
    return plan._knots


def choices_of(plan: SteeringPlan) -> Any:
    """The warp of each law at each step, or None unless the plan has several."""
    return plan._choices


def narrows_of(plan: SteeringPlan) -> tuple[Any, Any] | None:
    """The axes along which a plan's laws are narrow and their widths, if there are any."""
    return None if plan._axes is None else (plan._axes, plan._widths)


def is_product(plan: SteeringPlan) -> bool:
    """Whether each law draws each number by itself, so that a weight can leave any out."""
    return all(x is None for x in (plan._feedback, plan._choices, plan._axes, plan._windows))


def plain_laws(plan: SteeringPlan) -> np.ndarray:
    """Which laws neither pad the plan, nor are narrow or wide along an axis."""
    is_round = True if plan._widths is None else np.all(np.asarray(plan._widths) == 1, 1)
    return np.asarray(np.isfinite(plan._log_shares) & is_round)


def windows_of(plan: SteeringPlan) -> Any:
    """The shifts that a plan sets down at any time, or None."""
    return plan._windows


def placed(windows: np.ndarray, ends: np.ndarray, draws: Draws) -> np.ndarray:
    """The z (m, draws) that hold only these windows (m, length, width), each with its last step."""
    (m, length, each), z = windows.shape, np.zeros((len(ends), draws.size), np.float32)
    later = np.zeros((m, length + draws.n_steps, each), np.float32)
    later[np.arange(m)[:, None], ends[:, None] + 1 + np.arange(length)] = windows
    z[:, width(draws.init) :] = later[:, length:].reshape(m, draws.n_steps * each)
    return z


def feedback_of(plan: SteeringPlan) -> Feedback | None:
    """The feedback of a plan, if it has one."""
    return None if plan._feedback is None else Feedback(*plan._feedback)
