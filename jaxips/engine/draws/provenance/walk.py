"""Following the keys of a model through its traced init, steps and score."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jaxips.engine.draws import jaxprs
from jaxips.engine.draws.jaxprs import Path
from jaxips.engine.draws.provenance import facts
from jaxips.engine.draws.provenance.facts import KEYS, WHOLE, WORDS, Fact, counting, mix
from jaxips.engine.draws.provenance.ledger import (
    EXPOSED,
    FOREIGN,
    SHARED,
    Ledger,
    Link,
    Scope,
    Verdict,
)

Facts = list[Any]  # A `Fact` for each variable, or None where nothing is known.

_MOST_TURNS = 2**23  # Of all the loops around an equation together.
_RAW = -1  # The manner of a draw that steering does not know.


class Drawing(NamedTuple):
    """What the walk needs to know of a site that could be steered."""

    site: int
    key: Any  # The variable.
    size: int  # The numbers that it draws from all its keys.
    manner: int  # Sites of one manner turn one key into the same normal numbers.
    is_local: bool  # Whether that holds only within one turn and one element of a `vmap`.
    splits: bool


def _is_key(atom: Any) -> bool:
    return jaxprs.has_dtype(atom, jax.dtypes.prng_key)


def _holds_keys(fact: Fact | None) -> bool:
    return fact is not None and fact.kind != WHOLE


def _needed(jaxpr: Any, results: bool) -> set[int]:
    """The equations that handle keys, and those that make whole numbers for them."""
    wanted, needed = {id(v) for v in jaxpr.outvars if results and facts.is_whole(v)}, set()
    for index, eqn in reversed(list(enumerate(jaxpr.eqns))):
        atoms = (v for inner in jaxprs.inner_equations(eqn) for v in inner.invars + inner.outvars)
        if wanted.intersection(map(id, eqn.outvars)) or any(map(_is_key, atoms)):
            needed.add(index)
            wanted.update(id(v) for v in eqn.invars if facts.is_whole(v))
    return needed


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


class Walk:
    """Evaluates programs on facts, for all the turns of their loops at once."""

    def __init__(self, drawings: dict[Path, Drawing], skipped: set[Path]) -> None:
        self._drawings, self._skipped = drawings, skipped
        self.ledger, self._serials = Ledger(), itertools.count(1)

    def new(self, shape: tuple[int, ...]) -> np.ndarray:
        """Names that nothing else has."""
        return mix(next(self._serials), counting(shape), -1)

    def _unknown(self, atom: Any, scope: Scope) -> Fact | None:
        """The fact of a variable of which nothing is known."""
        is_small = lambda: atom.aval.size * math.prod(scope.turns) <= _MOST_TURNS
        if not (_is_key(atom) or (facts.is_whole(atom) and is_small())):
            return None
        names = self.new(scope.turns + atom.aval.shape)
        if not _is_key(atom):
            return facts.whole(0, 1, names, names)
        self.ledger.spoiled[FOREIGN].append(names)
        return Fact(KEYS, names[None])

    def _expose(self, given: Facts) -> None:
        self.ledger.spoiled[EXPOSED] += [fact.data & ~1 for fact in given if _holds_keys(fact)]

    def block(
        self, program: Any, given: Facts, path: Path, scope: Scope, wholes: bool = False
    ) -> Facts:
        """The results of a program. Its whole numbers are worked out only if `wholes`."""
        jaxpr, consts = jaxprs.opened(program)
        known = dict(zip(map(id, jaxpr.invars), given, strict=True))
        constants = dict(zip(map(id, jaxpr.constvars), consts, strict=True))
        needed = _needed(jaxpr, wholes)

        def read(v: Any, is_wanted: bool = True) -> Fact | None:
            if known.get(id(v)) is None and (is_wanted or _is_key(v)):
                value = v.val if isinstance(v, Literal) else constants.get(id(v))
                fact = None if value is None else facts.constant(v, value, scope.depth)
                known[id(v)] = fact or self._unknown(v, scope)
            return known.get(id(v))

        for index, eqn in enumerate(jaxpr.eqns):
            here = (*path, index)
            if drawing := self._drawings.get(here):
                self._draw(drawing, read(drawing.key), path, scope)
            elif here not in self._skipped and (
                index in needed or any(_holds_keys(known.get(id(v))) for v in eqn.invars)
            ):
                operands = [read(v) for v in eqn.invars]
                if (results := self._apply(eqn, operands, here, scope)) is None:
                    self._expose(operands)
                known.update(zip(map(id, eqn.outvars), results or (), strict=False))
        return [read(v, wholes) for v in jaxpr.outvars]

    def _draw(self, drawing: Drawing, keys: Any, path: Path, scope: Scope) -> None:
        names = scope.spread(keys.data[0])
        # In a loop of no set length, sites keep in step only if they take the same branches.
        place = hash((path[0], scope)) if any(scope.endless[1:]) else hash(path[0])
        turn = scope.turn(names.shape, (True, *scope.endless[1:]))
        manners = mix(drawing.manner, place, counting(names.shape) if drawing.is_local else turn)
        per_key = drawing.size // math.prod(drawing.key.aval.shape)
        self.ledger.sites[drawing.site] = len(self.ledger.draws), per_key
        self.ledger.draw(names, manners, scope)
        if drawing.splits:
            self.ledger.split(names, manners, scope)

    def _apply(self, eqn: Any, given: Facts, path: Path, scope: Scope) -> Facts | None:
        """The results of an equation; None if what it does with its keys cannot be followed."""
        name = eqn.primitive.name
        if inner := jaxprs.callee(eqn):
            return self.block(inner, given, path, scope, wholes=True)
        if name in ("cond", "scan", "while"):
            return getattr(self, f"_{name}")(eqn, given, path, scope)
        if name.startswith("debug_"):
            return []
        if name in ("optimization_barrier", "random_clone", "stop_gradient"):
            return given
        if None in given or not all(_is_key(v) or facts.is_whole(v) for v in eqn.outvars):
            return None
        if name.startswith("random_"):
            return self._random(eqn, given, scope)
        if facts.moved_operands(eqn):
            return facts.moved(eqn, given, scope.depth) or self._selected(eqn, given, scope)
        if any(map(_holds_keys, given)):
            is_same = name == "convert_element_type" and eqn.params["new_dtype"] == np.uint32
            return given if is_same else None
        return facts.arithmetic(eqn, given, scope.depth)

    def _random(self, eqn: Any, given: Facts, scope: Scope) -> Facts | None:
        name, first, shape = eqn.primitive.name, given[0], eqn.outvars[0].aval.shape
        if name == "random_wrap" and first.kind == WORDS and first.data.shape[-1] == 2:
            names, is_pair = first.data[..., 0], np.diff(first.data) == 1
            return [Fact(KEYS, names)] if is_pair.all() and not (names & 1).any() else None
        if first.kind != KEYS:
            return None
        if name == "random_unwrap" and shape[-1] == 2:
            return [Fact(WORDS, first.data[..., None] + np.arange(2))]
        if name == "random_bits":
            self.ledger.draw(first.data[0], _RAW, scope)
            return []
        if name == "random_split":
            own = eqn.params["shape"]
            parents = first.data[0].reshape(first.data.shape[1:] + (1,) * len(own))
            # Otherwise a child depends on how many there are, and is none that a fold makes.
            manner = 0 if jaxprs.is_partitionable(eqn) else hash(own)
            children = mix(parents, counting(own), 0, manner)
        elif name == "random_fold_in" and given[1].kind == WHOLE:
            parents = facts.aligned(first, scope.depth, shape)[0]
            offset, scale, unknown, counter = facts.aligned(given[1], scope.depth, shape)
            # Offsets that are less than the scale apart never meet, whatever the unknown is.
            manner = mix(counter, scale, offset // np.maximum(abs(scale), 1)) * (scale != 0)
            children = mix(parents, offset, scale, unknown)
        else:
            return None
        self.ledger.split(parents, manner, scope)
        self.ledger.link(parents, children)
        return [Fact(KEYS, children[None])]

    def _either(self, options: list[tuple[Fact, Scope]], scope: Scope) -> Fact | None:
        """A key that is one of several. It is fresh if nothing else uses any of them."""
        first, datas = options[0][0], [fact.data for fact, _ in options]
        if any(fact.kind != first.kind for fact, _ in options):
            return None
        if all((data == first.data).all() for data in datas):
            return first
        is_words = first.kind == WORDS
        if first.kind == WHOLE or (is_words and any(((x ^ first.data) & 1).any() for x in datas)):
            return None
        places = counting(scope.turns + first.data.shape[1 + scope.depth :]) // (1 + is_words)
        names = mix(next(self._serials), places, *(data[0] & ~1 for data in datas))
        for fact, own in options:
            self._take(fact.data[0] & ~1, names, own)
        return Fact(first.kind, names | first.data & 1)

    def _take(self, keys: np.ndarray, names: np.ndarray, scope: Scope) -> None:
        """Let `names` stand for `keys`, which may then have no other use."""
        self.ledger.draw(keys, names, scope)
        self.ledger.split(keys, names, scope)
        self.ledger.link(keys, names)

    def _selected(self, eqn: Any, given: Facts, scope: Scope) -> Facts | None:
        """A key that is chosen as the program runs."""
        if eqn.primitive.name == "select_n" and given[0].kind == WHOLE:
            chosen = self._either([(fact, scope) for fact in given[1:]], scope)
            return [chosen] if chosen else None
        out, is_index = eqn.outvars[0].aval, all(fact.kind == WHOLE for fact in given[1:])
        if eqn.primitive.name != "dynamic_slice" or given[0].kind != KEYS:
            return None
        if out.size > 1 or not is_index:
            return None
        names = self.new(scope.turns + out.shape)
        self._take(given[0].data[0], names, scope)
        return [Fact(KEYS, names[None])]

    def _cond(self, eqn: Any, given: Facts, path: Path, scope: Scope) -> Facts:
        serial, outcomes = next(self._serials), []
        self._expose(given[:1])
        for i, branch in enumerate(eqn.params["branches"]):
            own = scope._replace(branches=(*scope.branches, (serial, i, scope.depth)))
            outcomes.append([(x, own) for x in self.block(branch, given[1:], (*path, i), own)])
        results = []
        for options in zip(*outcomes, strict=True):
            found = [fact for fact, _ in options]
            results.append(None if None in found else self._either(list(options), scope))
            self._expose([] if results[-1] else found)
        return results

    def _scan(self, eqn: Any, given: Facts, path: Path, scope: Scope) -> Facts | None:
        (n_fixed, n_carried), body = jaxprs.scan_parts(eqn), eqn.params["jaxpr"]
        n, axis, n_whole = eqn.params["length"], 1 + scope.depth, n_fixed + n_carried
        if not 0 < n * math.prod(scope.turns) <= _MOST_TURNS:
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
        if any(id(v) in tested and _holds_keys(fact) for v, fact in inputs):
            return None
        strides = _strides(body, jaxpr.invars[n_fixed - n_test :], jaxpr.outvars)
        starts, fixed = given[n_fixed:], _deeper(given[n_test:n_fixed], scope)
        for i, (fact, stride) in enumerate(zip(starts, strides, strict=True)):
            if _holds_keys(fact) and stride != 0:  # After no turns at all, it is the result too.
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
            courses.append(fact if _holds_keys(fact) or stride is not None else None)
        chains = [i for i, fact in enumerate(starts) if _holds_keys(fact) and strides[i] != 0]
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
    walk, once = Walk(drawings, skipped), Scope((1,), (False,))
    key = lambda scope: Fact(KEYS, walk.new(scope.turns)[None])
    state = walk.block(programs["init"], [key(once)], ("init",), once)
    state = [x._replace(data=x.data[:, 0]) if _holds_keys(x) else None for x in state]
    steps, step = Scope((min(n_steps, 2),), (True,)), jaxprs.opened(programs["step"])[0]
    strides, own = _strides(step, step.invars[1:-1], step.outvars), key(steps)
    turn = lambda carried: [*walk.block(programs["step"], [own, *carried], ("step",), steps), None]
    state = walk.loop(turn, [*state, facts.whole(0)], [*strides, 1], steps)  # The last is t.
    walk.block(programs["score"], _deeper(state, Scope((), ())), ("score",), once)
    functions = [[x.site for at, x in drawings.items() if at[0] == f] for f in ("init", "step")]
    return walk.ledger.verdict(functions)
