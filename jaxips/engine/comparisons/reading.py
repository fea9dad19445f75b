"""Finding the comparisons of a traced function, and the branches that they open.

A *test* is an array of truth values: a comparison, an "and" or an "or", the choice that `maximum`
makes, or whether a rounded index points at a given entry. A *branch* is one outcome of a test,
together with the outcomes of other tests without which the result would be thrown away.
"""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxips.engine.comparisons.authors import author_of, is_jaxs, own_packages
from jaxips.engine.draws import jaxprs

COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
ALL, ANY, CHOICES = ("and", "reduce_and"), ("or", "reduce_or"), ("max", "min")
ROUNDINGS = ("floor", "ceil", "round")
RESHAPES = ("broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "copy")
KEEP_WHOLE = (*RESHAPES, *CHOICES, "add", "sub", "neg", "abs", "rem", "clamp", "select_n", "slice")
MOST_TURNS = 16  # Of a loop of unknown length. The tests of later turns are not watched.

_FIXED, _VARIES, _ROUNDED = range(3)
_BOTH = frozenset({True, False})

Path = tuple[int, ...]  # The index of an equation in each of the programs that it is inside.


class Test(NamedTuple):
    """Where the margins of one test are kept: in `turns` rows of `shape`, from `start` on."""

    start: int
    turns: int
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        """All its margins in one call of the function."""
        return self.turns * math.prod(self.shape)


Outcome = tuple[Test, bool]


class Branch(NamedTuple):
    """Outcomes that must hold together. The first is its own, and the others guard it."""

    outcomes: tuple[Outcome, ...]
    where: str  # The file and the line.
    jumps: bool  # Whether forcing it shows what it does. The other side of a `maximum` does not.
    asks_a_sign: (
        bool  # Whether it compares with a literal 0, as the guards of squares and norms do.
    )

    def slots(self, index: Any) -> list[Any]:
        """The margin of each outcome that goes with this one of the first."""
        own = self.outcomes[0][0]
        turn, element = divmod(index, own.size // own.turns)
        row = lambda test: turn // (own.turns // test.turns) * (test.size // test.turns)
        return [test.start + row(test) + element * bool(test.shape) for test, _ in self.outcomes]


def is_truth(aval: Any) -> bool:
    """Whether an array holds truth values."""
    return bool(getattr(aval, "dtype", None) == np.bool_)


def is_real(aval: Any) -> bool:
    """Whether an array holds floats."""
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.floating)


def is_whole(aval: Any) -> bool:
    """Whether an array holds integers."""
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.integer)


def rounds(eqn: Any) -> bool:
    """Whether an equation makes whole numbers of real ones."""
    if eqn.primitive.name == "convert_element_type":
        return is_real(eqn.invars[0].aval) and is_whole(eqn.outvars[0].aval)
    return eqn.primitive.name in ROUNDINGS


def _draws(eqn: Any) -> bool:
    return any(map(jaxprs.is_draw, jaxprs.inner_equations(eqn)))


class _Block(NamedTuple):
    """A program, as far as it has been read forwards."""

    jaxpr: Any
    path: Path
    kinds: dict[int, int]  # Whether each variable is fixed, varies, or is a rounded number.
    outcomes: dict[int, Outcome]  # What it means for a variable not to be zero.
    inner: dict[int, list["_Block"]]


class Reading:
    """The tests and the branches of a function whose first `n_varying` inputs are random.

    `tests` has those of each equation, and under (−1 − i,) that of a truth value that is input i.
    Only the equations in `touched` need more than to be applied as they stand.
    """

    def __init__(self, closed: Any, n_varying: int, start: int) -> None:
        self.start = self.end = start
        self.tests: dict[Path, list[Test]] = {}
        self.touched: set[Path] = set()
        self.fixed: set[Path] = set()  # Those of them that are the same on every path.
        self.branches: list[Branch] = []
        self._places: dict[Path, str] = {}
        self._packages = own_packages(closed)
        inputs = closed.jaxpr.invars
        kinds = [_VARIES if i < n_varying else _FIXED for i in range(len(inputs))]
        flags = [
            (self._add((-1 - i,), 1, v.aval.shape), True) if is_truth(v.aval) else None
            for i, v in enumerate(inputs)
        ]
        self._backwards(self._forwards(closed, (), kinds, flags, 1, True), frozenset())

    def _add(self, path: Path, turns: int, shape: tuple[int, ...]) -> Test:
        test = Test(self.end, turns, shape)
        self.end += test.size
        self.tests.setdefault(path, []).append(test)
        return test

    def _forwards(
        self, program: Any, path: Path, kinds: list[int], flags: list[Any], turns: int, own: bool
    ) -> _Block:
        jaxpr = jaxprs.opened(program)[0]
        ids = list(map(id, jaxpr.invars))
        known = {i: flag for i, flag in zip(ids, flags, strict=False) if flag}
        block = _Block(jaxpr, path, dict(zip(ids, kinds, strict=True)), known, {})
        for index, eqn in enumerate(jaxpr.eqns):
            given = [block.kinds.get(id(v), _FIXED) for v in eqn.invars]
            made = self._equation(block, index, given, turns, own)
            plain = [min(max(given, default=_FIXED), _VARIES)] * len(eqn.outvars)
            block.kinds.update(zip(map(id, eqn.outvars), made or plain, strict=True))
        return block

    def _equation(
        self, block: _Block, index: int, given: list[int], turns: int, own: bool
    ) -> list[int] | None:
        """Note the tests of one equation. Returns the kinds of its results, if they are special."""
        eqn, path = block.jaxpr.eqns[index], (*block.path, index)
        name, kind = eqn.primitive.name, max(given, default=_FIXED)
        avals = [v.aval for v in (*eqn.invars, *eqn.outvars)]
        nests = bool(jaxprs.callee(eqn)) or name in ("cond", "scan", "while")
        special = nests or kind == _ROUNDED or name in CHOICES or rounds(eqn)
        if not (eqn.outvars and (special or any(map(is_truth, avals)))):
            return None
        author = author_of(eqn, self._packages)
        if author.is_sampler:  # Steering knows a sampler by its equations.
            return None
        self.touched.add(path)
        self._places[path] = where = author.line if own else ""
        if nests:
            return self._nested(block, index, given, turns, own)
        self.fixed.update([] if kind else [path])
        first, out = avals[0], eqn.outvars[0]
        flag = block.outcomes.get(id(eqn.invars[0])) if eqn.invars else None
        is_own = where and out.aval.size and not author.is_guard
        compares = name in COMPARISONS and (is_real(first) or is_whole(first))
        if is_own and (compares or (name in ALL + ANY and is_truth(first))):
            block.outcomes[id(out)] = self._add(path, turns, out.aval.shape), True
        elif is_own and name in CHOICES and is_real(first) and kind:
            self._add(path, turns, out.aval.shape)
        elif where and name in ("dynamic_slice", "gather") and given[1:] == [_ROUNDED]:
            if first.ndim == 1 and is_real(first) and avals[1].size == out.aval.size:
                for _ in (jnp.argmax, jnp.argmin):
                    self._add(path, turns, avals[1].shape)
        elif flag and name in (*RESHAPES, "not"):
            block.outcomes[id(out)] = flag[0], flag[1] != (name == "not")
        is_rounded = (kind and rounds(eqn)) or (kind == _ROUNDED and name in KEEP_WHOLE)
        return [_ROUNDED] if is_rounded else None

    def _nested(
        self, block: _Block, index: int, given: list[int], turns: int, own: bool
    ) -> list[int] | None:
        eqn, path = block.jaxpr.eqns[index], (*block.path, index)
        name, params, end = eqn.primitive.name, eqn.params, self.end
        flags = [block.outcomes.get(id(v)) for v in eqn.invars]
        self.touched.remove(path)
        if callee := jaxprs.callee(eqn):
            own = own and (not is_jaxs(callee) or params.get("name") in ("isclose", "_take"))
            if not own and _draws(eqn):
                return None
            programs = [callee]
        elif name == "cond":
            programs, chooser, given, flags = params["branches"], given[0], given[1:], flags[1:]
            for _ in programs if chooser == _ROUNDED and self._places[path] else ():
                self._add(path, turns, ())
        elif name == "scan":
            programs, turns, n_fixed = (
                [params["jaxpr"]],
                turns * params["length"],
                jaxprs.scan_parts(eqn),
            )
            given, flags = given[: n_fixed[0]], flags[: n_fixed[0]]
        else:
            asks = jaxprs.opened(params["cond_jaxpr"])[0]
            if asks.outvars[0].aval.shape or any(map(_draws, asks.eqns)):
                return None
            fixed = slice(params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"])
            programs, turns = [params["body_jaxpr"]], turns * MOST_TURNS
            given, flags = given[fixed], flags[fixed]
        given = given + [_VARIES] * (len(jaxprs.opened(programs[0])[0].invars) - len(given))
        inner = block.inner[index] = [
            self._forwards(program, (*path, i), given, flags, turns, own and turns > 0)
            for i, program in enumerate(programs)
        ]
        if self.end > end or (callee and not _draws(eqn)):
            self.touched.add(path)
        if not callee:
            return None
        pairs = list(zip(eqn.outvars, map(id, inner[0].jaxpr.outvars), strict=True))
        block.outcomes.update({id(v): x for v, i in pairs if (x := inner[0].outcomes.get(i))})
        return [inner[0].kinds.get(i, _FIXED) for _, i in pairs]

    def _backwards(self, block: _Block, around: frozenset[Outcome]) -> None:
        """List the branches. A variable's guards are those that all its uses are under."""
        guards = {id(v): around for v in block.jaxpr.outvars}
        wanted: dict[int, frozenset[bool]] = defaultdict(frozenset, dict.fromkeys(guards, _BOTH))
        for index, eqn in reversed(list(enumerate(block.jaxpr.eqns))):
            if not (live := [guards[id(v)] for v in eqn.outvars if id(v) in guards]):
                continue
            name, guard = eqn.primitive.name, frozenset.intersection(*live)
            flags = [block.outcomes.get(id(v)) for v in eqn.invars]
            asked = passed = wanted[id(eqn.outvars[0])]
            if name in ALL + ANY and (*block.path, index) in self.tests:
                asked, passed = asked & {name in ALL}, asked - {name in ALL}
            elif name == "not":
                passed = frozenset(not x for x in asked)
            elif not (name in RESHAPES and is_truth(eqn.outvars[0].aval)):
                passed = _BOTH
            self._open(block, index, asked, guard)
            for i, inner in enumerate(block.inner.get(index, ())):
                self._backwards(inner, guard | _if(flags[0] if name == "cond" else None, bool(i)))
            for v, more in zip(eqn.invars, _guards_of_inputs(eqn, flags), strict=True):
                guards[id(v)] = guards.get(id(v), guard | more) & (guard | more)
                wanted[id(v)] |= passed

    def _open(
        self, block: _Block, index: int, asked: frozenset[bool], guard: frozenset[Outcome]
    ) -> None:
        eqn, path = block.jaxpr.eqns[index], (*block.path, index)
        name, varies = eqn.primitive.name, [bool(block.kinds.get(id(v))) for v in eqn.invars]
        if name in CHOICES:  # Where a constant is chosen, nothing new can happen.
            asked = frozenset(first for first, x in zip((True, False), varies, strict=True) if x)
        elif name not in COMPARISONS + ALL + ANY:
            asked = frozenset({True})
        has_zero = any(isinstance(v, Literal) and np.all(v.val == 0) for v in eqn.invars)
        for test in self.tests.get(path, ()) if any(varies) else ():
            fits = [x for x in sorted(guard) if x[0].shape in ((), test.shape) and x[0] != test]
            for holds in sorted(asked):
                outcomes, where = ((test, holds), *fits), self._places[path]
                self.branches.append(Branch(outcomes, where, name not in CHOICES, has_zero))


def _if(flag: Outcome | None, holds: bool) -> frozenset[Outcome]:
    return frozenset([(flag[0], flag[1] == holds)] if flag else [])


def _guards_of_inputs(eqn: Any, flags: list[Outcome | None]) -> list[frozenset[Outcome]]:
    """What must hold for each input to have any effect."""
    name, none = eqn.primitive.name, frozenset[Outcome]()
    if len(flags) == 3 and (name == "select_n" or eqn.params.get("name") == "_where"):
        return [none, _if(flags[0], name != "select_n"), _if(flags[0], name == "select_n")]
    if name in ("mul", "and", "or"):
        return [_if(flag, name != "or") for flag in flags[::-1]]
    return [none] * len(flags)
