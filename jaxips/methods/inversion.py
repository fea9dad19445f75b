"""One estimate near a quantile, whose final runs are kept and then judged at the quantile."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxips.methods.attempt import Attempt, PotentialSampler
from jaxips.methods.by_steering import BySteering
from jaxips.methods.choice import Choice
from jaxips.methods.goal import Goal, Span
from jaxips.methods.task import Task
from jaxips.results.answer import Answer
from jaxips.results.estimate import Estimate
from jaxips.results.given import MeanScore
from jaxips.results.run import Run, part_of, tally_of_event, without_history
from jaxips.results.tail import Tail
from jaxips.results.tally import Tally, on_host

# Of the event aimed at, over that of the quantile. Up to it, a plan's variance hardly changes, and
# a way that the search found negligible still is.
_MOST_LIKELIER = 12
_FEWEST_TO_STOP = 64  # Hits, before a sample is given up as aimed too low.
_SCOUTING_SHARE = 0.25  # Of the budget.
_MARKED = (0.5, math.inf)  # The event of scores that are 1 for a hit and 0 for a miss.


class AimedLowError(Exception):
    """The first final runs show that the rest would be wasted."""


class Inversion:
    """The estimate of the probability of being at least as high as `aim`."""

    def __init__(self, task: Task, goal: Goal, aim: Span, record: Any, rel_error: float) -> None:
        self.aim, self.choice = aim, Choice(task, record, rel_error, needs_runs=True)
        self._task, self._goal, self._rel_error = task, goal, rel_error
        self._batches: dict[PotentialSampler, list[tuple[Run, int]]] = {}
        self._may_stop = self.found_nothing = False
        self._unpooled = 0  # The steps of the batch that stopped the work, if one did.
        self._leader: Attempt | None = None
        task.watch = self._keep

    @property
    def steps(self) -> int:
        """The model steps taken."""
        return sum(attempt.steps for attempt in self.choice.attempts) + self._unpooled

    def run(self, method: str, potential: Any, may_stop: bool, only_if_reached: bool) -> None:
        """Estimate.

        Args:
            method: As for `estimate`.
            potential: As for `estimate`.
            may_stop: Whether to stop once the aim proves far too low.
            only_if_reached: Whether to do nothing more if a scout cannot reach the event.
        """
        self._may_stop = may_stop
        try:
            if not (only_if_reached and self._scout_finds_nothing()):
                self.choice.run(method, potential)
        except AimedLowError:
            return
        finally:
            self._may_stop = False

    def _scout_finds_nothing(self) -> bool:
        steering = self.choice.attempts[0]
        assert isinstance(steering, BySteering)
        budget = _SCOUTING_SHARE * self._task.budget
        scout = steering.explore(budget, patient=False)
        best = self._goal.sign * steering.scores_seen[self._goal.sign > 0]
        # One that took most of its budget may have been cut short.
        self.found_nothing = best < self.aim.start and scout.steps < budget / 2
        return self.found_nothing

    def _keep(self, sampler: PotentialSampler, runs: Run, n: int) -> None:
        batches = self._batches.setdefault(sampler, [])
        batches.append((dataclasses.replace(without_history(runs), states=None), n))
        if self._may_stop and len(batches).bit_count() == 1:  # Sorting each time would be slow.
            tail = self._tail_of(sampler)
            if tail.count(self.aim.end) >= _FEWEST_TO_STOP and self._is_low(tail):
                self._unpooled = n * runs.settings.n_particles * self._goal.n_steps
                self._leader = next(a for a in self.choice.attempts if a.sampler is sampler)
                raise AimedLowError

    def _tail_of(self, sampler: PotentialSampler) -> Tail:
        batches = self._batches[sampler]
        scores = np.concatenate([runs.scores[:n] for runs, n in batches])
        log_weights = np.concatenate([runs.log_weights[:n] for runs, n in batches]).astype(float)
        return Tail(self._goal.sign * scores, log_weights - math.log(len(scores)))

    @property
    def leader(self) -> Attempt:
        """The attempt that deserves most belief."""
        if self._leader is None:
            value = self.choice.answer(False).log_value
            same = (a for a in self.choice.attempts if a.estimate().log_value == value)
            self._leader = max(same, key=lambda a: bool(a.final.tallies), default=None)
        return self._leader or self.choice.attempts[0]

    def tail(self) -> Tail | None:
        """That of the leader's final runs, if it has any."""
        sampler = self.leader.sampler
        return self._tail_of(sampler) if sampler in self._batches else None

    def _is_low(self, tail: Tail) -> bool:
        beyond = tail.log_chance(self.aim.end)
        return beyond > self._goal.log_probability + math.log(_MOST_LIKELIER)

    def is_near(self, tail: Tail) -> bool:
        """Whether the event aimed at holds that of the quantile, and little more."""
        level = tail.level(self._goal.log_probability)
        return not self._unpooled and level >= self.aim.start and not self._is_low(tail)

    def _tallies(self, sampler: PotentialSampler, height: float) -> list[Tally]:
        """The tallies of each batch. The hits are marked, so that no threshold is rounded."""
        tallies = []
        for runs, n in self._batches[sampler]:
            heights = self._goal.sign * runs.scores.astype(float)
            hits = (heights >= height).astype(runs.scores.dtype)
            sums = on_host(tally_of_event(dataclasses.replace(runs, scores=hits), *_MARKED))
            ends = {"lowest_score": runs.scores.min(1), "highest_score": runs.scores.max(1)}
            tallies.append(Tally._make(x[:n] for x in on_host(sums._replace(**ends))))
        return tallies

    def judged(self, height: float) -> Estimate:
        """The leader's estimate of the probability of being so high."""
        self.leader.final.tallies = self._tallies(self.leader.sampler, height)
        return self.leader.estimate()

    def top_up(self, most: float) -> None:
        """Make more runs, up to `most` steps in all, while the level's probability needs them."""
        goal, leader, most = self._goal, self.leader, min(most, self._task.budget)
        while (tail := self.tail()) and self.is_near(tail):
            self.judged(goal.span(tail, tail.level(goal.log_probability)).start)
            if not leader.final.top_up(self._rel_error, most - self.steps):
                return

    def move_to(self, height: float, budget: float | None) -> None:
        """Make every attempt one at this height. With a `budget`, check the plan there too."""
        self._task.event = event = self._goal.event(height)
        for attempt in self.choice.attempts:
            sampler = attempt.sampler
            if attempt.final.tallies:
                attempt.final.tallies = self._tallies(sampler, height)
                sampler.mean_score = MeanScore()
                for runs, n in self._batches[sampler]:
                    for i in range(n):
                        sampler.mean_score.add(part_of(runs, i), event.above, event.below)
        steering = self.choice.attempts[0]
        if budget is not None and isinstance(steering, BySteering):
            steering.check_again(budget)

    def answer(self, interrupted: bool) -> Answer:
        """The estimate where the attempts now stand."""
        return self.choice.answer(interrupted)
