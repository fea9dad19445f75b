"""The next point of a design: the cheapest that a model of the constraints allows, within a radius.

Points are scaled so that the bounds of each number are 1 apart.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_FIRST_RADIUS, _WIDENING = 0.25, 1.5
_DIFFERENCE = 1e-6  # Of the cost, which is in float64.
_SHORTEST = 0.1  # The length over which a slope is expected to change by its own size, at least.


class Margins(NamedTuple):
    """How far each constraint is from its target near a point, in standard normal quantiles."""

    at: np.ndarray  # The point.
    values: np.ndarray  # (constraints,): negative where the event is too likely.
    slopes: np.ndarray  # (constraints, numbers)
    bends: np.ndarray  # (constraints, numbers, numbers): minus the Hessians, as far as positive.

    def of(self, point: np.ndarray) -> np.ndarray:
        """The forecast of the values at another point."""
        move = point - self.at
        return self.values + (self.slopes - self.bends @ move / 2) @ move


def bend_of(points: np.ndarray, slopes: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Minus the Hessian at the last of the points, by a ridge fit to the noisy slopes at all.

    The fit trusts a far point less. Only its concave part is kept, which makes a step cautious.
    """
    moves, changes = points[:-1] - points[-1], slopes[:-1] - slopes[-1]
    if not (size := np.linalg.norm(slopes[-1])):
        return np.zeros(2 * slopes.shape[1:])
    misfits = (size + np.linalg.norm(changes, axis=1)) * (moves**2).sum(1) / (2 * _SHORTEST)
    variances = errors[:-1] ** 2 + errors[-1] ** 2 + misfits**2
    gram = moves @ moves.T + np.diag(variances) * (_SHORTEST / size) ** 2
    hessian = changes.T @ np.linalg.pinv(gram) @ moves
    sizes, axes = np.linalg.eigh(-(hessian + hessian.T) / 2)
    return axes * np.maximum(sizes, 0) @ axes.T


class Moves:
    """A trust region under the true cost. Its radius halves when the search turns back."""

    def __init__(
        self, cost: Callable[[np.ndarray], float], low: np.ndarray, high: np.ndarray
    ) -> None:
        self.cost, self._low, self._high = cost, low, high
        self._radius, self._last = _FIRST_RADIUS, np.zeros(len(low))

    def cheapest(self, margins: Margins, reach: np.ndarray) -> np.ndarray:
        """Within `reach` times the radius. If no point there is safe, the least unsafe."""
        from scipy import optimize

        known = np.isfinite(margins.values)
        model = Margins(margins.at, *(x[known] for x in margins[1:]))
        at, limits = model.at, self._radius * reach
        box = np.column_stack(
            [np.maximum(self._low, at - limits), np.minimum(self._high, at + limits)]
        )
        slopes = lambda x: model.slopes - model.bends @ (x - at)
        solve = lambda *problem, **rest: (
            optimize.minimize(
                *problem, method="SLSQP", options={"ftol": 1e-10, "eps": _DIFFERENCE}, **rest
            ).x
        )

        start = at
        if model.values.min(initial=0) < 0:
            short = lambda x: np.minimum(model.of(x) - 1e-3, 0)
            unit = max(short(at) @ short(at), 1e-3)
            squares = lambda x: (short(x) @ short(x) / unit, 2 * short(x) @ slopes(x) / unit)
            start = np.clip(solve(squares, at, jac=True, bounds=box), *box.T)
        floor = np.minimum(model.of(start), 0)
        # The optimiser's tolerance is absolute, so the cost is scaled by how much it varies.
        inward = np.where(at + _DIFFERENCE < self._high, _DIFFERENCE, -_DIFFERENCE)
        base, unit = self.cost(at), np.linalg.norm(optimize.approx_fprime(at, self.cost, inward))
        rules = [{"type": "ineq", "fun": lambda x: model.of(x) - floor, "jac": slopes}]
        scaled = lambda x: (self.cost(x) - base) / (unit or 1)
        found = solve(scaled, start, bounds=box, constraints=rules * bool(known.any()))
        return np.clip(found, *box.T) if np.all(model.of(found) > floor - 1e-4) else start

    def next(self, margins: Margins, reach: np.ndarray) -> np.ndarray:
        """`cheapest`, after the radius has learned from where that leads."""
        move = self.cheapest(margins, reach) - margins.at
        if abs(move).max() > 0.99 * self._radius:
            if move @ self._last < 0:
                self._radius /= 2
            elif move @ self._last > 0 and self._radius >= _FIRST_RADIUS:
                self._radius *= _WIDENING
        point = self.cheapest(margins, reach)
        self._last = point - margins.at
        return point
