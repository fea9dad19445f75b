"""The chain as the pilots saw it, from cell to cell, and the guides that follow from it."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy

from jaxips.engine.branching.course import HIT, STOPPED
from jaxips.engine.branching.forest import Legs
from jaxips.methods.passage.cells import filled
from jaxips.results.cells import Grid, Table

TINY = 1e-290  # Weights are float64, and this leaves room to share one among many particles.

_FEWEST_VISITS = 5  # With fewer legs from a cell, its neighbours say more than it does.
_BEYOND_THE_EVENT = 0.02  # A cell this much rarer than the event cannot add much to it.
_SHARE_FOR_DOUBT = 0.1  # Of the steps, spread over all the cells in case the chart is wrong.
_NOISE_OF_PRUNING = 0.3  # A path that is sure to hit is valued as if it had this variance left.
_SHARE_OF_NEIGHBOURS = 0.5  # The least that a cell gets of their mean.
_CHANGE_IN_A_LEG = 0.5  # The mean square of the guide's. Longer legs add variance; shorter, work.
_LARGEST_CHANGE = 2.0  # One leg counts for at most this.
_MOST_FORGOTTEN = 0.5  # In a leg, in factors of e of the correlation between its ends.
_MOST_LENGTHENING = 4  # Over the legs that have been seen.
_LEAK = 1e-9  # Lets out of the cells that no pilot was seen to leave.


class Aim(NamedTuple):
    """A guide towards the event."""

    guide: Table
    log_chance: Table  # Of the event, from each cell;
    chance: float  # and from the start.


def heavy_share(legs: Legs, narrow: Aim, wide: Aim, limit: float) -> float:
    """The part of the event in legs that `narrow` would make too seldom for its error to show.

    Each would be worth over `limit` times the value of a start, by the chances of `wide`.
    """
    chances = np.exp(wide.log_chance(legs.places)) * (legs.fates != STOPPED)
    chances = np.where(legs.fates == HIT, 1, chances) / narrow.chance
    clones = np.where(legs.sources < 0, 1, np.exp(narrow.guide(legs.places))[legs.sources])
    return float(legs.weights @ (chances * (chances > limit * clones)))


def _solve(moves: "scipy.sparse.csr_array", gains: np.ndarray) -> np.ndarray:
    """The total of the `gains` that a chain with these moves collects, from each cell."""
    system = (1 + _LEAK) * scipy.sparse.eye_array(moves.shape[0]) - moves
    # With no pivoting nothing cancels, so the smallest chances keep their digits.
    return scipy.sparse.linalg.splu(system.tocsc(), diag_pivot_thresh=0).solve(gains)


class Chart:
    """The legs of several runs, by the cells in which they began and ended."""

    def __init__(self, runs: list[Legs], grid: Grid) -> None:
        self.grid, n = grid, math.prod(grid.shape)
        self._hit, self._stop = n, n + 1  # Two more cells, which absorb.
        parts, starts, occupied = [], [], np.zeros(n)
        self.visits = np.zeros(n)
        for legs in runs:
            cells = grid.cells(legs.places)
            # A path that was cut off would have gone on.
            ends = np.select([legs.fates == HIT, legs.fates == STOPPED], [n, n + 1], cells)
            moved = legs.sources >= 0
            source, weights, steps = (
                cells[legs.sources[moved]],
                legs.weights[moved],
                legs.steps[moved],
            )
            # Each run speaks for a cell in proportion to the legs that it made from there.
            visits, mass = np.bincount(source, None, n), np.bincount(source, weights, n)
            counts = weights / mass[source] * visits[source]
            occupied += visits * np.bincount(source, weights * steps, n)
            self.visits += visits
            parts.append((source, ends[moved], counts, steps, legs.shares[moved]))
            starts.append(np.bincount(ends[~moved], legs.shares[~moved], n + 2))
        self._source, self._end, self._counts, self._steps, self._shares = map(
            np.concatenate, zip(*parts, strict=True)
        )
        self._starts: np.ndarray = np.sum(starts, 0) / np.sum(starts)
        self.occupancy = occupied / np.maximum(self.visits, 1)  # Steps there, for one start.
        self.known = self.visits >= _FEWEST_VISITS

    @property
    def depth(self) -> float:
        """How rare the rarest known cell is, in factors of e."""
        return -math.log(max(self.occupancy[self.known].min(initial=1), TINY))

    @property
    def frontier(self) -> float:
        """The steps of one path in cells that are barely known."""
        return float(self.occupancy[~self.known].sum())

    def cost(self, guide: Table) -> float:
        """The forecast steps of one start, under a guide on the same cells."""
        return max(float(self.occupancy @ np.exp(guide.values)), 1)

    def upwards(self, share: float, chance: float) -> Table:
        """The guide that spends `share` steps of a start on each factor e of rarity in height."""
        above = np.cumsum(self.occupancy[::-1])[::-1] + chance
        known = np.cumsum(self.visits[::-1])[::-1] >= _FEWEST_VISITS
        return filled(self.grid, np.log(np.maximum(share / (above + TINY), 1)), known)

    def everywhere(self, share: float, chance: float) -> Table:
        """The guide that spends `share` steps of a start on each cell that could matter."""
        rarity = np.maximum(self.occupancy, _BEYOND_THE_EVENT * chance + TINY)
        return filled(self.grid, np.log(np.maximum(share / rarity, 1)), self.known)

    def aim(self) -> Aim:
        """The guide of least variance for its cost, were the cells the states of the chain.

        It puts particles where the chance of the event is about to change most (Aristoff and
        Zuckerman, 2020).
        """
        n = self._hit
        moves = scipy.sparse.csr_array((self._counts, (self._source, self._end)), shape=(n, n + 2))
        moves = scipy.sparse.diags_array(1 / np.maximum(self.visits, 1)) @ moves
        chance = _solve(moves[:, :n], moves[:, [n]].toarray()[:, 0])
        chance = np.append(np.clip(chance, TINY, 1), [1, 0])
        need = chance[:n] * np.sqrt(self._variance_rate(moves.tocoo(), chance))
        chance_at_start = chance @ self._starts
        rarity = np.maximum(self.occupancy, _BEYOND_THE_EVENT * chance_at_start + TINY)
        spare = _SHARE_FOR_DOUBT * (need @ self.occupancy) / max(self.known.sum(), 1)
        need = filled(self.grid, need, self.known).values
        if len(self.grid.shape) > 1:
            # A cell whose few legs missed a rare long step looks idle. Its neighbours tell.
            third = np.full(3, 1 / 3)
            mean = lambda x, axis: scipy.ndimage.convolve1d(x, third, axis, mode="nearest")
            along = np.flatnonzero(np.equal(self.grid.spacing, 1))
            around = functools.reduce(mean, along, need.reshape(self.grid.shape))
            need = np.maximum(need, _SHARE_OF_NEIGHBOURS * around.reshape(-1))
        spread = filled(self.grid, np.minimum(spare / rarity, 1), self.known).values
        log_need = np.log(np.maximum(need, spread))
        running = self._starts[:n]
        scale = np.average(np.exp(log_need), weights=running) if running.any() else 1
        guide = Table(self.grid, log_need - math.log(scale))
        return Aim(guide, filled(self.grid, np.log(chance[:n]), self.known), chance_at_start)

    def _variance_rate(self, moves: "scipy.sparse.coo_array", chance: np.ndarray) -> np.ndarray:
        """The relative variance that a step adds to the chance, along the paths that hit.

        It is a mean over as much of the future as adds a variance of one. That of a single
        step is so rough that following it would add more noise than it removes.
        """
        n, growth = self._hit, np.minimum(chance[moves.col] / chance[moves.row], 1e100)
        mean = lambda x: np.bincount(self._source, self._counts * x, n) / np.maximum(self.visits, 1)
        of_legs = np.minimum(chance[self._end] / chance[self._source], 1e100)
        variance, steps = mean(self._shares * (of_legs - 1) ** 2), mean(self._steps)
        onward = moves.data * growth / (1 + variance[moves.row])
        onward = scipy.sparse.csr_array((onward, (moves.row, moves.col)), shape=moves.shape)
        sums = _solve(onward[:, :n], np.column_stack([variance, steps]))
        return np.maximum(sums[:, 0], _NOISE_OF_PRUNING) / np.maximum(sums[:, 1], 1)

    def leg_for(self, guide: Table) -> int:
        """The steps in which the guide changes enough to select, where it changes most."""
        values = np.append(guide.values, [np.nan, np.nan])
        change = values[self._end] - values[self._source]
        # A path that ends leaves its lane idle, which counts as a change of one.
        squares = (
            np.minimum(np.nan_to_num(change, nan=1), _LARGEST_CHANGE).clip(-_LARGEST_CHANGE) ** 2
        )
        total = np.bincount(self._source, self._shares * squares, self._hit)
        steps = np.bincount(self._source, self._shares * self._steps, self._hit)
        rates = total / np.maximum(steps, 1)
        order = np.argsort(rates)
        middle = np.searchsorted(np.cumsum(total[order]), total.sum() / 2)
        wanted = _CHANGE_IN_A_LEG / (rates[order[middle]] + TINY)
        return max(round(min(wanted, self._longest_leg())), 1)

    def _longest_leg(self) -> float:
        """Legs that forget where they began show too little change, and would only grow longer."""
        went_on = (self._end < self._hit) & (self._shares > 0.5)
        if not went_on.any():
            return 1
        rarity = -np.log(np.maximum(self.occupancy, TINY)) * self.known
        ends = rarity[self._source[went_on]], rarity[self._end[went_on]]
        forgotten = np.var(ends[0] - ends[1]) / max(sum(map(np.var, ends)), TINY)
        factor = _MOST_FORGOTTEN / -math.log(np.clip(1 - forgotten, 0.05, 0.99))
        return self._steps.mean() * min(factor, _MOST_LENGTHENING)
