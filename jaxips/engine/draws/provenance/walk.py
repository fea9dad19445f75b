"""Following the keys of a model through a traced program."""

import abc
import itertools
import math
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
    Ledger,
    Scope,
)

Facts = list[Any]  # A `Fact` for each variable, or None where nothing is known.

MOST_TURNS = 2**23  # Of all the loops around an equation together.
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


def holds_keys(fact: Fact | None) -> bool:
    """Whether a fact is about keys, or their words."""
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


class Walk(abc.ABC):
    """Evaluates programs on facts, for all the turns of the loops around them at once."""

    def __init__(self, drawings: dict[Path, Drawing], skipped: set[Path]) -> None:
        self._drawings, self._skipped = drawings, skipped
        self.ledger, self._serials = Ledger(), itertools.count(1)

    def new(self, shape: tuple[int, ...]) -> np.ndarray:
        """Names that nothing else has."""
        return mix(next(self._serials), counting(shape), -1)

    def _unknown(self, atom: Any, scope: Scope) -> Fact | None:
        """The fact of a variable of which nothing is known."""
        is_small = lambda: atom.aval.size * math.prod(scope.turns) <= MOST_TURNS
        if not (_is_key(atom) or (facts.is_whole(atom) and is_small())):
            return None
        names = self.new(scope.turns + atom.aval.shape)
        if not _is_key(atom):
            return facts.whole(0, 1, names, names)
        self.ledger.spoiled[FOREIGN].append(names)
        return Fact(KEYS, names[None])

    def _expose(self, given: Facts) -> None:
        self.ledger.spoiled[EXPOSED] += [fact.data & ~1 for fact in given if holds_keys(fact)]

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
                index in needed or any(holds_keys(known.get(id(v))) for v in eqn.invars)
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
        if rule := {"cond": self._cond, "scan": self._scan, "while": self._while}.get(name):
            return rule(eqn, given, path, scope)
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
        if any(map(holds_keys, given)):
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

    @abc.abstractmethod
    def _scan(self, eqn: Any, given: Facts, path: Path, scope: Scope) -> Facts | None: ...

    @abc.abstractmethod
    def _while(self, eqn: Any, given: Facts, path: Path, scope: Scope) -> Facts | None: ...
