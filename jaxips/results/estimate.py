"""`Estimate`: a number, its error bar, and whether to believe them."""

import dataclasses
import functools
import math
import textwrap
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxips import checks
from jaxips.pytree import pytree, static
from jaxips.results.reliability import Doubt, Findings, effective_families, explain, judge
from jaxips.results.tally import (
    Scalars,
    Tally,
    empty_tally,
    mixing_counts,
    namespace,
    on_host,
    pool,
)

_INVERSE_DOF = np.linspace(0, 1, 513)
_MOST_ROWS = 12
REPEATS_FOR_SPREAD = 24  # So many runs give their own error to 15%.


@functools.cache
def _log_student_quantiles(level: float) -> np.ndarray:
    """A table over 1 / (degrees of freedom), since JAX has no Student quantile."""
    return np.log(special.stdtrit(1 / np.maximum(_INVERSE_DOF, 1e-9), (1 + level) / 2))


def scientific(log_size: float, sign: float = 1, digits: int = 4) -> str:
    """Write sign · exp(log_size), even where no float could hold it."""
    if not math.isfinite(log_size) or abs(log_size) < 700:
        return f"{sign * math.exp(log_size):.{digits}g}"
    exponent = math.floor(log_size / math.log(10))
    mantissa, carry = f"{math.exp(log_size - exponent * math.log(10)):.{digits - 1}e}".split("e")
    return f"{'-' * (sign < 0)}{mantissa}e{exponent + int(carry):+d}"


@pytree
class Estimate:
    """A probability or an expectation with its error bar; or an array of them, which indexes.

    Outside `jit` the numbers are NumPy float64, whatever the precision of the run.

    Attributes:
        n_hits: The particles that count towards the value.
        n_families: The ancestors at time 0 that the hits descend from.
        effective_families: The number of equal families that would give the same error.
        lowest_score: The lowest final score seen.
        highest_score: The highest final score seen.
    """

    _log_unit: Any  # The value and the error are in units of exp(_log_unit), so cannot underflow.
    _value: Any
    _error: Any
    _dof: Any
    _log_resolution: Any  # What one sample is worth in crude Monte Carlo; otherwise infinite.
    _doubts: Any
    n_hits: Any
    n_families: Any
    effective_families: Any
    lowest_score: Any
    highest_score: Any
    _kind: str = static()  # "probability", "density" or "expectation"

    def _host(self) -> tuple[Any, Any, Any, Any]:
        numbers = on_host((self._log_unit, self._value, self._error))
        return namespace(numbers), *numbers

    @property
    def value(self) -> Any:
        """The estimate."""
        xp, log_unit, value, _ = self._host()
        return value * xp.exp(log_unit)

    @property
    def log_value(self) -> Any:
        """The natural logarithm of the size of the value. It holds where the value underflows."""
        xp, log_unit, value, _ = self._host()
        with np.errstate(divide="ignore"):
            return log_unit + xp.log(xp.abs(value))

    @property
    def std_error(self) -> Any:
        """The standard error of the value."""
        xp, log_unit, _, error = self._host()
        return error * xp.exp(log_unit)

    @property
    def rel_error(self) -> Any:
        """The standard error over the size of the value; infinite when the value is zero."""
        xp, _, value, error = self._host()
        return xp.where(value == 0, xp.inf, error / xp.where(value == 0, 1, xp.abs(value)))[()]

    @property
    def reliable(self) -> Any:
        """Whether the error bar passed every check. If not, `reasons` says why."""
        return on_host(self._doubts) == 0

    @property
    def reasons(self) -> list[str]:
        """Why the estimate is not reliable, each reason with its remedy."""
        if self.shape:
            return list(dict.fromkeys(r for i in np.ndindex(self.shape) for r in self[i].reasons))
        numbers = (self.effective_families, self.lowest_score, self.highest_score)
        families, lowest, highest = map(float, numbers)
        return explain(int(self._doubts), families, lowest, highest, getattr(self, "branches", ()))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the value."""
        return np.shape(self._value)

    def _log_interval(self, level: float) -> tuple[Any, Any]:
        xp, log_value = namespace(self), self.log_value
        half = self._quantile(level) * xp.where(self._value == 0, 0, self.rel_error)
        # No scatter, as with no hit or no miss, bounds the value only as far as counting does.
        log_unseen = math.log(-math.log1p(-level)) + self._log_resolution
        all_alike = (self._error == 0) & (log_unseen < 0)
        half = xp.where(all_alike, xp.exp(xp.minimum(log_unseen, 0)), half)
        with np.errstate(invalid="ignore"):
            low, high = log_value - half, xp.where(self._value == 0, log_unseen, log_value + half)
        if self._kind == "probability":
            high = xp.minimum(high, xp.maximum(log_value, 0))
        return xp.where(self._value == 0, -xp.inf, low), high

    def _quantile(self, level: float) -> Any:
        xp = namespace(self)
        return xp.exp(xp.interp(1 / self._dof, _INVERSE_DOF, _log_student_quantiles(level)))

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The confidence interval (low, high), with Student quantiles.

        That of a probability or a density is symmetric on the log scale. With no hit it starts
        at zero; after selection no upper bound is then known, other than 1.
        """
        level = checks.number("level", level, 0, 1)
        if self._kind == "expectation":
            half = self._quantile(level) * self.std_error
            return self.value - half, self.value + half
        low, high = self._log_interval(level)
        with np.errstate(over="ignore"):
            return namespace(self).exp(low), namespace(self).exp(high)

    def __float__(self) -> float:
        if self.shape:
            raise TypeError(f"This estimate has shape {self.shape}. Index it, or use .value.")
        return float(self.value)

    def __getitem__(self, index: Any) -> "Estimate":
        if not self.shape:
            raise TypeError("This estimate is a single number, so it cannot be indexed.")
        return jax.tree.map(lambda x: x[index], Estimate(**fields_of(self)))

    def _line(self) -> str:
        value = scientific(float(self.log_value), -1 if self._value < 0 else 1)
        if self._kind == "expectation":
            error = f"{self.std_error:.2g}"
            low, high = (f"{x:.4g}" for x in self.interval())
        else:
            error = f"{100 * self.rel_error:.3g}%"
            low, high = (scientific(float(x)) for x in self._log_interval(0.95))
        spread = f" ± {error}" if self._value != 0 else ""
        return (
            f"{value}{spread}, 95% interval [{low}, {high}], "
            f"{int(self.n_hits):,} hits in {int(self.n_families):,} families"
        )

    def __repr__(self) -> str:
        name = type(self).__name__
        if checks.is_traced(self) or not isinstance(
            self._value, np.generic | np.ndarray | jax.Array
        ):
            return f"{name}(traced)"
        if not self.shape:
            verdict = "reliable" if self.reliable else "NOT reliable:"
            reasons = [textwrap.fill(r, 96, initial_indent="  - ", subsequent_indent="    ")
                       for r in self.reasons]  # fmt: skip
            return "\n".join([f"{name}: {self._line()}; {verdict}", *reasons])
        indices = list(np.ndindex(self.shape))
        doubted = [i for i in indices if not self.reliable[i]]
        rows = [
            f"  {list(i)} {self[i]._line()}{'' if self.reliable[i] else '; NOT reliable'}"
            for i in indices[:_MOST_ROWS]
        ]
        rows += ["  ..."] * (len(indices) > _MOST_ROWS)
        if doubted:
            rows.append(f"{list(doubted[0])} is not reliable: {' '.join(self[doubted[0]].reasons)}")
        head = f"{name} of shape {self.shape}, {len(indices) - len(doubted)} reliable:"
        return "\n".join([head, *rows])


def fields_of(estimate: Estimate) -> dict[str, Any]:
    """The fields that every kind of estimate has, to build one kind from another."""
    return {field.name: getattr(estimate, field.name) for field in dataclasses.fields(Estimate)}


def doubts_of(estimate: Estimate) -> Doubt:
    """The doubts about one estimate."""
    return Doubt(int(estimate._doubts))


def with_doubts(estimate: Any, doubts: Doubt, instead_of: int = 0) -> Any:
    """The same estimate, with the doubts of the others that it rests on."""
    kept = int(doubts_of(estimate)) & ~int(instead_of)
    return dataclasses.replace(estimate, _doubts=np.int32(kept | doubts))


@mixing_counts()
def from_tally(
    tally: Tally, kind: str = "probability", findings: Findings | None = None
) -> Estimate:
    """Turn sums into an estimate, and judge it."""
    t = on_host(tally)
    if (xp := namespace(t)) is not np:
        return _judged_at_once(t, kind, findings, xp)
    return _judged(t, kind, findings, np if t.value.ndim else Scalars)


def _judged(t: Tally, kind: str, findings: Findings | None, xp: Any) -> Estimate:
    with np.errstate(invalid="ignore"):
        doubts = judge(t, kind == "probability", findings, xp)
    families = effective_families(t, xp)
    failed = (doubts & int(Doubt.MODEL_FAILED)) != 0
    # One quasi-random run, or one particle, has no scatter to measure.
    blind = (((t.doubts & int(Doubt.NEEDS_REPEATS)) != 0) & (t.n_repeats == 1)) | (
        t.n_particles < 2
    )
    independent = xp.where(t.n_repeats > 1, xp.minimum(t.n_repeats, families), families)
    fields = {
        "_log_unit": xp.where(xp.isfinite(t.log_unit), t.log_unit, 0),
        "_value": xp.where(failed, np.nan, t.value),
        "_error": xp.where(failed, np.nan, xp.where(blind, np.inf, xp.sqrt(t.variance))),
        "_dof": xp.fmax(independent - 1, 1),
        "_log_resolution": xp.where(t.weighted, np.inf, -xp.log(t.n_particles)),
        "_doubts": doubts,
        "n_hits": t.n_hits,
        "n_families": t.n_families,
        "effective_families": families,
        "lowest_score": t.lowest_score,
        "highest_score": t.highest_score,
    }
    return Estimate(**fields, _kind=kind)


# Under a bare `vmap`, each of some sixty operations would otherwise be compiled alone.
_judged_at_once = jax.jit(_judged, static_argnums=(1, 2, 3))


def from_repeats(repeats: Tally, by_families: bool, findings: Findings) -> Estimate:
    """The probability from independent runs of one size, along the first axis.

    A few large runs measure their spread poorly, and with `by_families` their families do it.
    Those of small runs understate the error, but still bound it where the runs are few.
    """
    total, n_runs = pool(repeats), len(repeats.value)
    result = from_tally(total, findings=findings)
    if not result.n_hits or (n_runs >= REPEATS_FOR_SPREAD and not by_families):
        return result
    variance = (repeats.variance * np.exp(2 * (repeats.log_unit - total.log_unit))).sum()
    least = total.value * np.sqrt(findings.least_variance / total.n_particles)
    error = np.maximum(np.sqrt(variance) / n_runs, least)
    if not by_families:
        return dataclasses.replace(result, _error=np.maximum(error, result._error))
    dof = np.maximum(result.effective_families - 1, 1)
    return dataclasses.replace(result, _error=error, _dof=dof)


def not_begun() -> Estimate:
    """What stands for an estimate that an interruption left no time for."""
    blank, nan = from_tally(empty_tally()), np.float64(np.nan)
    return dataclasses.replace(blank, _value=nan, _error=nan, _doubts=np.int32(Doubt.NOT_BEGUN))


def mean_given(event: Estimate, value: float, error: float) -> Estimate:
    """An expectation given an event, which is as reliable as the estimate of that event."""
    own = {"_log_unit": 0.0, "_value": value, "_error": error}
    fields: dict[str, Any] = {name: np.float64(x) for name, x in own.items()}
    fields["_kind"] = "expectation"
    return Estimate(**fields_of(event) | fields)
