"""Following keys through loops of any length, of which that over time is one."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import Literal

from jaxips.engine.draws import jaxprs
from jaxips.engine.draws.jaxprs import Path
from jaxips.engine.draws.provenance import facts
from jaxips.engine.draws.provenance.facts import KEYS, WHOLE, Fact, counting, mix
from jaxips.engine.draws.provenance.ledger import (
    SHARED,
    Ledger,
    Link,
    Scope,
    Verdict,
)
from jaxips.engine.draws.provenance.walk import MOST_TURNS, Drawing, Facts, Walk, holds_keys


def _strides(body: Any, given: list[Any], handed_on: list[Any]) -> list[int | None]:
    """What each turn adds to each carried variable, where that is a plain whole number."""
    made = {id(v): eqn for eqn in jaxprs.opened(body)[0].eqns for v in eqn.outvars}

    def stride(old: Any, new: Any) -> int | None:
        if new is old:
            return 0
        eqn = made.get(id(new))
        if eqn is None or not facts.is_whole(old) or old.aval.dtype.itemsize < 4:
            return None
        name, literals = eqn.primitive.name, [isinstance(v, Literal) for v in eqn.invars]
        if name == "convert_element_type" and eqn.invars[0].aval.dtype == old.aval.dtype:
            return stride(old, eqn.invars[0])
        if name not in ("add", "sub") or literals not in ([False, True], [name == "add", False]):
            return None
        if not any(literals) or (rest := stride(old, eqn.invars[literals[0]])) is None:
            return None
        return rest + int(eqn.invars[literals[1]].val) * (1 if name == "add" else -1)

    return list(map(stride, given, handed_on))


class _Walk(Walk):
    """The rules for loops."""

    def _scan(self, eqn: Any, given: Facts, path: Path, scope: Scope) -> Facts | None:
        (n_fixed, n_carried), body = jaxprs.scan_parts(eqn), eqn.params["jaxpr"]
        n, axis, n_whole = eqn.params["length"], 1 + scope.depth, n_fixed + n_carried
        if not 0 < n * math.prod(scope.turns) <= MOST_TURNS:
            return None
        inner = scope._replace(turns=(*scope.turns, n), endless=(*scope.endless, False))
        flip = lambda data: np.flip(data, axis) if eqn.params["reverse"] else data
        rows = [x and x._replace(data=flip(x.data)) for x in given[n_whole:]]
        fixed, jaxpr = _deeper(given[:n_fixed], scope), jaxprs.opened(body)[0]
        results = self.loop(
            lambda carried: self.block(body, fixed + carried + rows, path, inner),
            given[n_fixed:n_whole],
            _strides(body, jaxpr.invars[n_fixed:n_whole], jaxpr.outvars[:n_carried]),
            inner,
        )
        every = lambda data: np.broadcast_to(data, (*data.shape[:axis], n, *data.shape[axis + 1 :]))
        stacked = [x and x._replace(data=flip(every(x.data))) for x in results[n_carried:]]
        return results[:n_carried] + stacked

    def _while(self, eqn: Any, given: Facts, path: Path, scope: Scope) -> Facts | None:
        params, body = eqn.params, eqn.params["body_jaxpr"]
        n_test, n_fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        test, jaxpr = jaxprs.opened(params["cond_jaxpr"])[0], jaxprs.opened(body)[0]
        tested = {id(v) for inner in test.eqns for v in inner.invars}
        inputs = zip(test.invars, given[:n_test] + given[n_fixed:], strict=True)
        if any(id(v) in tested and holds_keys(fact) for v, fact in inputs):
            return None
        strides = _strides(body, jaxpr.invars[n_fixed - n_test :], jaxpr.outvars)
        starts, fixed = given[n_fixed:], _deeper(given[n_test:n_fixed], scope)
        for i, (fact, stride) in enumerate(zip(starts, strides, strict=True)):
            if holds_keys(fact) and stride != 0:  # After no turns at all, it is the result too.
                names = mix(next(self._serials), fact.data[0] & ~1)
                self._take(fact.data[0] & ~1, names, scope)
                starts[i] = Fact(fact.kind, names | fact.data & 1)
        inner = scope._replace(turns=(*scope.turns, 2), endless=(*scope.endless, True))
        turn = lambda carried: self.block(body, fixed + carried, path, inner)
        return self.loop(turn, starts, strides, inner)

    def loop(
        self, turn: Callable[[Facts], Facts], starts: Facts, strides: list[Any], scope: Scope
    ) -> Facts:
        """What the innermost loop of `scope` hands on at its end, then its turns' other results.

        A key that passes from turn to turn gets a new name at each. By induction the turns then
        have no key in common, so long as each hands on keys that it has not split itself.
        """
        axis, n, outer = scope.depth, scope.turns[-1], Scope(scope.turns[:-1], scope.endless[:-1])
        starts = _deeper(starts, outer)
        numbers = lambda data: counting((n + 1,) + (1,) * (data.ndim - axis - 1))
        part = lambda fact, rows: fact and fact._replace(data=_turns(fact.data, axis, rows))
        courses: Facts = []  # With an entry for each turn, and one for after the last.
        for fact, stride in zip(starts, strides, strict=True):
            if fact and stride and fact.kind == WHOLE:
                fact = self._counter(fact, stride, numbers(fact.data), scope)
            courses.append(fact if holds_keys(fact) or stride is not None else None)
        chains = [i for i, fact in enumerate(starts) if holds_keys(fact) and strides[i] != 0]
        if chains:
            kept, self.ledger = self.ledger, Ledger()
            trial, self.ledger = turn([part(x, slice(n)) for x in courses]), kept
            for i in chains:
                courses[i] = _chained(starts[i], trial[i], numbers(starts[i].data), scope)
            self._expose([starts[i] for i in chains if not courses[i]])
        given = [part(x, slice(n)) for x in courses]
        results = turn(given)
        chains = [i for i in chains if courses[i]]
        self._expose([results[i] for i, x in enumerate(strides) if x != 0 and i not in chains])
        handed = [(results[i], part(courses[i], slice(1, None)), given[i]) for i in chains]
        self._hand_on(handed, scope)
        last = [part(x, slice(-1, None)) for x in courses]
        return [x and x._replace(data=x.data.squeeze(axis)) for x in last] + results[len(starts) :]

    def _counter(self, start: Fact, stride: int, turns: np.ndarray, scope: Scope) -> Fact:
        if not scope.endless[-1]:
            return facts.whole(start.data[0] + stride * turns, *start.data[1:])
        counter = self.new((*scope.turns[:-1], 1, *start.data.shape[1 + scope.depth :]))
        return facts.whole(0, stride, mix(counter, turns), counter)

    def _hand_on(self, handed: list[tuple[Fact, Fact, Fact]], scope: Scope) -> None:
        """Tie what each turn returns to what the next is given. The third is its own input."""
        names = lambda fact: scope.spread(fact.data[0] & ~1)
        inputs = [names(given).ravel() for _, _, given in handed]
        olds, news = [], []
        for result, following, given in handed:
            old, new = names(result), names(following)
            changes = old != new
            self.ledger.split(np.where(changes, old, self.new(old.shape)), new, scope)
            # A key that only moves within the state could be drawn again any number of turns later.
            idles = changes & (np.isin(old, np.concatenate(inputs)) | (new == names(given)))
            self.ledger.spoiled[SHARED] += [old[idles], new[idles]]
            olds.append(old[changes])
            news.append(new[changes])
        if handed:
            link = Link(np.concatenate(olds), np.concatenate(news), is_paired=False)
            self.ledger.links.append(link)
            self.ledger.aliases.append(link)


def _deeper(given: Facts, scope: Scope) -> Facts:
    """The same facts, within one more loop."""
    return [x and x._replace(data=np.expand_dims(x.data, 1 + scope.depth)) for x in given]


def _turns(data: np.ndarray, axis: int, rows: slice) -> np.ndarray:
    return data if data.shape[axis] == 1 else data[(slice(None),) * axis + (rows,)]


def _chained(start: Fact, trial: Fact | None, turns: np.ndarray, scope: Scope) -> Fact | None:
    """Names for a carried key. `trial` is what each turn would make of the first turn's input.

    So two loops that treat one key alike agree on its names.
    """
    if trial is None or trial.kind != start.kind or ((trial.data ^ start.data) & 1).any():
        return None
    axis, made = scope.depth - 1, scope.spread(trial.data[0] & ~1)
    first = _turns(scope.spread(start.data[0]), axis, slice(1))
    later = mix(np.cumsum(mix(made, turns[1:]), axis)) | first & 1
    later = np.where((made == first & ~1).all(axis, keepdims=True), first, later)
    return Fact(start.kind, np.concatenate([first, later], axis)[None])


def follow(
    programs: dict[str, Any],
    drawings: dict[Path, Drawing],
    skipped: set[Path],
    n_steps: int,
) -> Verdict:
    """The verdict on the sites of a model, given the programs of its init, step and score."""
    walk, once = _Walk(drawings, skipped), Scope((1,), (False,))
    key = lambda scope: Fact(KEYS, walk.new(scope.turns)[None])
    state = walk.block(programs["init"], [key(once)], ("init",), once)
    state = [x._replace(data=x.data[:, 0]) if holds_keys(x) else None for x in state]
    keeps_keys = any(state)
    steps, step = Scope((min(n_steps, 2),), (True,)), jaxprs.opened(programs["step"])[0]
    strides, own = _strides(step, step.invars[1:-1], step.outvars), key(steps)

    def turn(carried: Facts) -> Facts:
        nonlocal keeps_keys
        results = walk.block(programs["step"], [own, *carried], ("step",), steps)
        keeps_keys |= any(map(holds_keys, results))
        return [*results, None]

    state = walk.loop(turn, [*state, facts.whole(0)], [*strides, 1], steps)  # The last is t.
    walk.block(programs["score"], _deeper(state, Scope((), ())), ("score",), once)
    functions = [[x.site for at, x in drawings.items() if at[0] == f] for f in ("init", "step")]
    return walk.ledger.verdict(functions)._replace(keeps_keys=keeps_keys)
