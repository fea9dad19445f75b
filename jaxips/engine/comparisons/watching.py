"""Running a traced function so that it notes the margin of each test, and can be forced.

A margin is positive where the test holds, and is smooth where the compared numbers are. So a value
may have a *shadow*: that of a truth value is its margin, and that of a rounded number has the
slope that rounding took away. Every equation is still applied, in its own order.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import source_info_util

from jaxips.engine.comparisons import reading
from jaxips.engine.comparisons.reading import Path, Reading, Test, is_real, is_truth, is_whole
from jaxips.engine.draws import jaxprs

FAR = 1e30  # The margin of what no small change could alter.
COUNTED = 1e12  # The unit of a margin between integers, which no gradient can close.
_NEAR = 1e-30  # That of a tie.
_MOVES = ("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "concatenate", "copy")


class Force(NamedTuple):
    """The margins from each of `lows` up to `highs` belong to tests that must be as `signs`."""

    lows: Any
    highs: Any
    signs: Any  # 1 for true, −1 for false, and 0 for no demand.


class Shadowed(NamedTuple):
    """A value and its shadow, which may be None."""

    value: Any
    shadow: Any


def _pair(x: Any) -> Shadowed:
    return x if isinstance(x, Shadowed) else Shadowed(x, None)


def _shadow(x: Shadowed) -> Any:
    if x.shadow is not None:
        return x.shadow
    return jnp.where(x.value, FAR, -FAR) if is_truth(jax.typeof(x.value)) else _float(x.value)


def _float(x: Any) -> Any:
    return jnp.asarray(x).astype(float)


def carried(x: Any) -> Shadowed:
    """A value in the one form that its type allows, as loops need."""
    x = _pair(x)
    return Shadowed(x.value, _float(_shadow(x)) if is_truth(jax.typeof(x.value)) else None)


def _with_slope(value: Any, like: Any) -> Any:
    return lax.stop_gradient(value) + jnp.nan_to_num(like - lax.stop_gradient(like))


def _margin(name: str, a: Shadowed, b: Shadowed, holds: Any) -> Any:
    """That of a comparison. Whole numbers change sides halfway between two of them."""
    is_rounded = a.shadow is not None or b.shadow is not None
    is_counted = is_whole(jax.typeof(a.value)) and not is_rounded
    gap, half = _shadow(a) - _shadow(b), 0.5 * (is_rounded or is_counted)
    if name in ("eq", "ne"):
        if not half:
            return jnp.where(holds, FAR, -FAR)
        margin = (half - jnp.abs(gap)) * (1 if name == "eq" else -1)
    else:
        margin = (gap if name[0] == "g" else -gap) + (half if name[1] == "e" else -half)
    margin *= COUNTED if is_counted else 1
    signed = jnp.where(holds, jnp.clip(margin, _NEAR, FAR), jnp.clip(margin, -FAR, -_NEAR))
    return _with_slope(signed, margin)


class Watch:
    """One call of a function. `margins` has NaN for each test that was not reached."""

    def __init__(self, found: Reading, force: Force) -> None:
        self._found, self._force = found, force
        self.margins = jnp.full(found.end - found.start, jnp.nan, float)

    def call(self, closed: Any, inputs: list[Any]) -> list[Shadowed]:
        """The results of the function."""
        inputs = list(map(_pair, inputs))
        for i, x in enumerate(inputs):
            for test in self._found.tests.get((-1 - i,), ()):
                inputs[i] = self._note(test, (0, True), x.value, _shadow(x))
        return list(map(carried, self._run(closed, (), (0, True), inputs)))

    def _note(self, test: Test, turn: Any, holds: Any, margin: Any) -> Shadowed:
        """Keep a margin, and give the test the outcome that it is forced to have."""
        (row, is_watched), size, force = turn, test.size // test.turns, self._force
        first = test.start + row * size
        at = first - self._found.start
        old, new = lax.dynamic_slice(self.margins, [at], [size]), _float(margin).reshape(-1)
        self.margins = lax.dynamic_update_slice(self.margins, jnp.where(is_watched, new, old), [at])
        slots = first + jnp.arange(size, dtype=jnp.int32)[:, None]
        inside = (force.lows[None] <= slots) & (slots < force.highs[None]) & is_watched
        sign = jnp.where(inside, force.signs[None], 0).sum(1).reshape(test.shape)
        return Shadowed(jnp.where(sign == 0, holds, sign > 0), margin)

    def _run(self, program: Any, path: Path, turn: Any, inputs: list[Any]) -> list[Any]:
        def apply(index: int, eqn: Any, xs: list[Any]) -> list[Any]:
            xs, here = list(map(_pair, xs)), (*path, index)
            if here not in self._found.touched:
                return _bind(eqn, [x.value for x in xs])
            if inner := jaxprs.callee(eqn):
                results = self._run(inner, (*here, 0), turn, xs)
                if eqn.params.get("name") == "clip" and xs[0].shadow is not None:
                    shadow = jnp.broadcast_to(xs[0].shadow, eqn.outvars[0].aval.shape)
                    return [Shadowed(_pair(results[0]).value, shadow)]
                return results
            nested = {"cond": self._cond, "scan": self._scan, "while": self._while}
            return nested.get(eqn.primitive.name, self._simple)(eqn, here, turn, xs)

        return jaxprs.evaluate(program, inputs, apply)

    def _simple(self, eqn: Any, path: Path, turn: Any, xs: list[Shadowed]) -> list[Any]:
        name, tests = eqn.primitive.name, self._found.tests.get(path, [])
        if tests and name in ("dynamic_slice", "gather"):
            entries = [find(xs[0].value) for find in (jnp.argmax, jnp.argmin)]
            return _bind(eqn, [xs[0].value, self._pointed(tests, turn, xs[1], entries)])
        results = _bind(eqn, [x.value for x in xs])
        if tests and name in reading.CHOICES:
            a, b = xs if name == "max" else xs[::-1]
            holds = jnp.broadcast_to(a.value > b.value, tests[0].shape)
            self._note(tests[0], turn, holds, _margin("gt", a, b, holds))
            tests = []
        if len(results) > 1:
            return results
        is_fixed = path in self._found.fixed
        result = Shadowed(results[0], None if is_fixed else _shadow_of(eqn, xs, results[0]))
        return [self._note(tests[0], turn, result.value, _shadow(result)) if tests else result]

    def _pointed(self, tests: list[Test], turn: Any, index: Shadowed, entries: Any) -> Any:
        """An index, which may be forced to point at one of the entries."""
        value = index.value
        for test, entry in zip(tests, entries, strict=True):
            entry = jnp.asarray(entry, value.dtype)
            margin = _margin("eq", index, _pair(entry), index.value == entry)
            value = jnp.where(self._note(test, turn, False, margin).value, entry, value)
        return value

    def _pure(self, program: Any, path: Path, turn: Any, xs: list[Any], margins: Any) -> Any:
        self.margins = margins
        return list(map(carried, self._run(program, path, turn, xs))), self.margins

    def _cond(self, eqn: Any, path: Path, turn: Any, xs: list[Shadowed]) -> list[Any]:
        programs, which = eqn.params["branches"], xs[0].value
        if tests := self._found.tests.get(path):
            which = self._pointed(tests, turn, xs[0], range(len(tests)))
        pure = [functools.partial(self._pure, x, (*path, i), turn) for i, x in enumerate(programs)]
        results, self.margins = lax.switch(which, pure, xs[1:], self.margins)
        return results

    def _scan(self, eqn: Any, path: Path, turn: Any, xs: list[Shadowed]) -> list[Any]:
        params, (n_fixed, n_carried) = eqn.params, jaxprs.scan_parts(eqn)
        length, n_whole = params["length"], n_fixed + n_carried

        def body(carry: Any, row: Any) -> Any:
            now, inputs = (turn[0] * length + row[0], turn[1]), xs[:n_fixed] + carry[0] + row[1]
            results, margins = self._pure(params["jaxpr"], (*path, 0), now, inputs, carry[1])
            return (results[:n_carried], margins), results[n_carried:]

        start = list(map(carried, xs[n_fixed:n_whole])), self.margins
        rows = jnp.arange(length, dtype=jnp.int32), xs[n_whole:]
        (last, self.margins), stacked = lax.scan(body, start, rows, length, params["reverse"])
        return last + stacked

    def _while(self, eqn: Any, path: Path, turn: Any, xs: list[Shadowed]) -> list[Any]:
        params, most = eqn.params, reading.MOST_TURNS
        n_asked, n_fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def goes_on(carry: Any) -> Any:
            values = [x.value for x in xs[:n_asked] + carry[1]]
            return jaxprs.evaluate(params["cond_jaxpr"], values, lambda _, e, v: _bind(e, v))[0]

        def body(carry: Any) -> Any:
            count, inputs = carry[0], xs[n_asked:n_fixed] + carry[1]
            now = turn[0] * most + jnp.minimum(count, most - 1), turn[1] & (count < most)
            return count + 1, *self._pure(params["body_jaxpr"], (*path, 0), now, inputs, carry[2])

        start = jnp.int32(0), list(map(carried, xs[n_fixed:])), self.margins
        _, results, self.margins = lax.while_loop(goes_on, body, start)
        return results


def _bind(eqn: Any, values: list[Any]) -> list[Any]:
    with source_info_util.user_context(eqn.source_info.traceback):
        return jaxprs.bind(eqn, values)


def _shadow_of(eqn: Any, xs: list[Shadowed], result: Any) -> Any:
    """That of the result of an equation, if it has one."""
    name, out = eqn.primitive.name, eqn.outvars[0].aval
    first = eqn.invars[0].aval if xs else None
    if name in reading.COMPARISONS and (is_real(first) or is_whole(first)):
        return _margin(name, xs[0], xs[1], result)
    if reading.rounds(eqn):
        return _with_slope(_float(result), _shadow(xs[0])) if xs[0].shadow is None else xs[0].shadow
    if all(x.shadow is None for x in xs):
        return None
    if name == "select_n":
        return lax.select_n(xs[0].value, *(_float(_shadow(x)) for x in xs[1:]))
    if name == "convert_element_type":
        return xs[0].shadow if is_truth(first) == is_truth(out) else None
    shadows = lambda: [_float(_shadow(x)) for x in xs]
    if name in _MOVES or (name in reading.KEEP_WHOLE and not is_truth(out)):
        return xs[1].shadow if name == "clamp" else jaxprs.bind(eqn, shadows())[0]
    if not is_truth(out):
        return None
    if name in ("reduce_and", "reduce_or"):
        return (jnp.min if name in reading.ALL else jnp.max)(shadows()[0], eqn.params["axes"])
    logic: dict[str, Any] = {"and": jnp.minimum, "or": jnp.maximum, "not": jnp.negative}
    return logic[name](*shadows()) if name in logic else None
