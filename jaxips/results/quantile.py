"""`Quantile`: the result of `jaxips.quantile`."""

import math
import textwrap
from typing import Any

import numpy as np
from scipy import special

from jaxips import checks
from jaxips.pytree import pytree
from jaxips.results.answer import Answer, account_of
from jaxips.results.tail import Tail

_ERRORS = np.linspace(0, 8, 801)  # The standard errors at which the ends of an interval are kept.
_Z_OF_95 = float(special.ndtri(0.975))


@pytree
class Quantile:
    """A level of the final score, with its error bar.

    Attributes:
        value: The level.
        probability: The probability that was asked for.
        lower: Whether that is of undershooting the level, and not of exceeding it.
        answer: The `Answer` for the rarer side of the level, the level included. It has the
            `ways`, the `shortfall`, the `potential` and the `run`.
    """

    value: Any
    probability: Any
    lower: Any
    answer: Answer
    _ends: Any  # (2, errors): the interval at each of `_ERRORS`.

    @property
    def std_error(self) -> Any:
        """The width of the 95% interval over 3.92. It is zero if one value of the score is sure."""
        low, high = self._at(_Z_OF_95)
        return np.float64(0) if low == high else (high - low) / (2 * _Z_OF_95)

    @property
    def reliable(self) -> Any:
        """Whether the probability at the level passed every check. If not, `reasons` says why."""
        return self.answer.reliable

    @property
    def interrupted(self) -> Any:
        """Whether Ctrl-C cut the work short."""
        return self.answer.interrupted

    @property
    def reasons(self) -> list[str]:
        """Why the result is not reliable, each reason with its remedy."""
        return self.answer.reasons

    @property
    def model_steps(self) -> Any:
        """The steps of single particles taken, those that looked for the level included."""
        return self.answer.model_steps

    def _at(self, n_errors: float) -> tuple[Any, Any]:
        # Rounding outwards keeps the ends on values that the score can take.
        index = np.searchsorted(_ERRORS, n_errors)
        if index == len(_ERRORS):
            return np.float64(-np.inf), np.float64(np.inf)
        return self._ends[0, index], self._ends[1, index]

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The confidence interval (low, high), both ends included.

        It holds the levels whose estimated probability is within its error of the one asked for.
        """
        level = checks.number("level", level, 0, 1)
        dof = max(float(self.answer.effective_families) - 1, 1)
        return self._at(special.stdtrit(dof, (1 + level) / 2))

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        if checks.is_traced(self) or np.ndim(self._ends) != 2:
            return "Quantile(traced or batched)"
        value, error, digits = float(self.value), float(self.std_error), 7
        if 0 < error < abs(value) < math.inf:
            digits = max(math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2, 3)
        low, high = self.interval()
        lines = [
            f"Quantile: {value:.{digits}g} ± {error:.2g}, 95% interval [{low:.{digits}g}, "
            f"{high:.{digits}g}], {'undershot' if self.lower else 'exceeded'} with probability "
            f"{float(self.probability):g} at most; "
            + ("reliable" if self.reliable else "NOT reliable:")
        ]
        lines += [
            textwrap.fill(reason, 96, initial_indent="  - ", subsequent_indent="    ")
            for reason in self.reasons
        ]
        return "\n".join(lines + account_of(self.answer))


def ends_of(tail: Tail, log_probability: float, errors: tuple[float, float]) -> np.ndarray:
    """Woodruff's (1952) intervals of height, from the relative errors at and beyond the level."""
    with np.errstate(invalid="ignore"):
        at, beyond = (np.nan_to_num(error * _ERRORS, posinf=np.inf) for error in errors)
    high = np.where(beyond < np.inf, tail.level(log_probability - beyond), np.inf)
    return np.stack([tail.level(log_probability + at), high])


def no_ends() -> np.ndarray:
    """The intervals of a level that nothing bounds."""
    return np.repeat([[-np.inf], [np.inf]], len(_ERRORS), 1)


def quantile_of(
    height: float, ends: np.ndarray, sign: int, probability: float, lower: bool, answer: Answer
) -> Quantile:
    """The result for heights that are `sign` times the score."""
    value = np.float64(sign * height + 0.0)
    return Quantile(value, np.float64(probability), lower, answer, sign * ends[::sign] + 0.0)
