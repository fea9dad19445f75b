"""The course of a design: rough looks with slopes until it settles, and then precise ones."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxips.methods.design.constraint import Constraint
from jaxips.methods.design.moves import Margins, Moves, bend_of
from jaxips.methods.parameters import Parameters
from jaxips.results.design import Iterate
from jaxips.results.estimate import Estimate, fields_of
from jaxips.results.tally import stack

_MOST_ITERATES, _MOST_CORRECTIONS = 40, 3
_ROUGH = 0.15  # The relative error of the early estimates.
# In log probability: a move that slopes of that error forecast well; and one that rough estimates
# cannot tell from none.
_NEAR, _SLIGHT = 1.0, 0.1
_SHORT_MOVE = 0.02  # Of the distance between the bounds.
_LOOKS_PAID_FOR = 8  # What is left of the budget is shared out as if so many were to come.


class Search:
    """At any moment, `args` are its latest, and `troubles` say what is wrong with them."""

    def __init__(
        self,
        constraints: list[Constraint],
        parameters: Parameters,
        bounds: tuple[np.ndarray, np.ndarray],
        cost: Callable[..., Any],
    ) -> None:
        self._constraints, self._parameters, self._cost = constraints, parameters, cost
        low, high = bounds
        self._origin, self._free = np.clip(parameters.vector, low, high), low < high
        # Where a bound is infinite, or very far off, the start gives the scale.
        sizes = np.maximum(abs(self._origin), 1)
        self._scales = np.where(high - low < 100 * sizes, high - low, 2 * sizes)[self._free]
        self._bounds = bounds
        scaled = ((x - self._origin)[self._free] / self._scales for x in bounds)
        self._moves = Moves(lambda point: self.cost_of(self._args_at(point, wide=True)), *scaled)
        self._point = np.zeros(self._free.sum())
        self._hazards = np.array([constraint.hazard for constraint in constraints])
        self._looks: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self.history: list[Iterate] = []
        self.troubles = ["unfinished"]

    @property
    def args(self) -> tuple[Any, ...]:
        """Those of the present point."""
        return self._args_at(self._point)

    @property
    def steps(self) -> int:
        """The model steps taken."""
        return sum(constraint.steps for constraint in self._constraints)

    def _args_at(self, point: np.ndarray, wide: bool = False) -> tuple[Any, ...]:
        vector = self._origin.copy()
        vector[self._free] += point * self._scales
        return self._parameters.args(np.clip(vector, *self._bounds), wide)

    def cost_of(self, args: tuple[Any, ...]) -> float:
        """The user's cost, in double precision, since the optimiser takes its differences."""
        with jax.enable_x64(True):
            cost = np.asarray(self._cost(*args))
        if cost.size != 1 or cost.dtype.kind not in "iuf" or not np.isfinite(cost).all():
            raise ValueError(
                f"cost must return one finite number within the bounds, but gave {cost!r} for "
                f"args={args!r}."
            )
        return float(cost.item())

    def _margins(self) -> Margins:
        """At the present point, with the latest slopes carried there by the bends."""
        points, slopes, errors = map(np.array, zip(*self._looks, strict=True))
        bends = np.array(
            [bend_of(points, *x) for x in zip(slopes.swapaxes(0, 1), errors.T, strict=True)]
        )
        values = np.array([each.margin for each in self._constraints])
        return Margins(self._point, values, slopes[-1] - bends @ (self._point - points[-1]), bends)

    def _look(self, rel_error: float, budget: float, least: float) -> np.ndarray:
        """Measure every constraint with its slopes. Say which numbers have slopes, and may move."""
        here = Parameters(self.args, self._parameters.chosen, self._free)
        self._note([each.look(here, rel_error, budget, least) for each in self._constraints])
        found = np.array([(each.slopes, each.errors) for each in self._constraints])
        slopes, errors = (found[..., self._free] * self._scales).swapaxes(0, 1)
        sizes = np.linalg.norm(np.nan_to_num(errors), axis=1)
        self._looks.append((self._point, np.nan_to_num(slopes), sizes))
        return np.isfinite(slopes).all(0).astype(float)

    def _note(self, answers: list[Any]) -> None:
        probability = stack([Estimate(**fields_of(answer)) for answer in answers])
        self.history.append(Iterate(self.args, self.cost_of(self.args), probability))

    def run(self, rel_error: float, budget: float, least: float) -> None:
        """Search within `budget` steps, of which an estimate needs at least `least`."""
        n, rough = len(self._constraints), max(_ROUGH, rel_error)
        for _ in range(_MOST_ITERATES):
            if (left := (budget - self.steps) / n) < 1.5 * least:
                return
            reach = self._look(rough, min(max(left / _LOOKS_PAID_FOR, 4 * least), left), least)
            margins = self._margins()
            self._point = self._moves.next(margins, reach)
            if abs(self._point - margins.at).max() > _SHORT_MOVE:
                for each in self._constraints:
                    each.leap()
            before, after = (self._hazards * x for x in (margins.values, margins.of(self._point)))
            if after.min() < -_SLIGHT and after.min() - before.min() < _SLIGHT:
                blind = [each for each in self._constraints if each.margin < 0 and not each.is_sure]
                self.troubles = ["blind" if blind else "unmet"]
                return
            if after.min() > -_SLIGHT and self._has_settled(margins, reach):
                binding = [
                    x for x, gap in zip(self._constraints, after, strict=True) if gap < _NEAR
                ]
                is_blind = not all(each.is_sure for each in binding)
                # A surrogate's rough look is often as precise as a correction would be.
                is_precise = all(each.rel_error <= rel_error / 2 for each in binding)
                is_near = abs(self._point - margins.at).max() <= _SHORT_MOVE
                if is_precise and is_near and self._is_borne_out(margins):
                    self.troubles = []
                else:
                    self._correct(binding, reach, rel_error / 2, budget, least)
                self.troubles += ["blind"] * is_blind
                return

    def _has_settled(self, margins: Margins, reach: np.ndarray) -> bool:
        """Whether the binding constraints are nearly met, and a move along them gains little."""
        moves, gaps = self._moves, self._hazards * margins.values
        binds = self._hazards * margins.of(self._point) < _SLIGHT
        if np.any(binds & (abs(gaps) > _NEAR)):
            return False
        level = np.where(binds, 0, margins.values)
        cost = lambda values: moves.cost(moves.cheapest(margins._replace(values=values), reach))
        gain = moves.cost(margins.at) - cost(level)
        price = cost(level - _SLIGHT / self._hazards) - cost(level)
        return gain <= max(price, 1e-6 * abs(moves.cost(margins.at)))

    def _correct(
        self,
        binding: list[Constraint],
        reach: np.ndarray,
        error: float,
        budget: float,
        least: float,
    ) -> None:
        """Measure the constraints that bind precisely, and move onto them by the known slopes."""
        for _ in range(_MOST_CORRECTIONS):
            share = (budget - self.steps) / len(self._constraints) / 2
            if share < least:
                return
            errors = (error if x in binding else max(_ROUGH, error) for x in self._constraints)
            pairs = zip(self._constraints, errors, strict=True)
            self._note([each.measure(self.args, own, share) for each, own in pairs])
            margins = self._margins()
            self._point = self._nearest(margins, reach)
            if self._is_borne_out(margins):
                self.troubles = []
                return

    def _is_borne_out(self, margins: Margins) -> bool:
        """Whether the present point is safe by these margins, and so near that they can tell."""
        shifts = self._hazards * (margins.slopes @ (self._point - margins.at))
        after = self._hazards * margins.of(self._point)
        return bool(np.all((abs(shifts) < _NEAR / 2) | (after > _NEAR)) and after.min() > -_SLIGHT)

    def _nearest(self, margins: Margins, reach: np.ndarray) -> np.ndarray:
        """The cheapest point within a reach that just suffices, so that curvature adds little."""
        best = self._moves.cheapest(margins, reach)
        binds = self._hazards * margins.of(best) < _SLIGHT
        for part in 2.0 ** np.arange(-7, 0):
            point = self._moves.cheapest(margins, part * reach)
            values = margins.of(point)
            if values.min() > -1e-3 and np.all(values[binds] < 1e-3):
                return point
        return best
