"""A traced init or step, read once into its sites and a function that runs it from a feed."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import source_info_util
from jax.extend.core import Literal

from jaxips.engine.draws import jaxprs, tails
from jaxips.engine.draws.feed import ROWS_OF_A_LOOP, Draw, Feed
from jaxips.engine.draws.jaxprs import Path
from jaxips.engine.draws.provenance.walk import Drawing
from jaxips.engine.draws.samplers import Sampler, binomials, is_jaxs, recognise, sort_keys
from jaxips.potentials.steering import Site

Runs = Callable[[Feed, list[Any]], list[Any]]
_KEEPS_VALUES = ("convert_element_type", "broadcast_in_dim")
_FOLDED: dict[str, Any] = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide}


class Place(NamedTuple):
    """Where in a function an equation stands."""

    path: Path
    turns: int = 1  # How often it runs in one call at most; 0 if a loop decides.
    words: str = ""
    source: str = ""  # The line that called the code of JAX's that it is in.
    has_lanes: bool = False  # Whether it is in a loop under `vmap`, whose lanes end one by one.


class Origin(NamedTuple):
    """Where a variable comes from. Two of one name are equal."""

    varies: bool  # From one particle to the next.
    name: Any
    is_literal: bool = False
    value: Any = None  # That of all its elements, if the program shows it.


class Spot(NamedTuple):
    """What is known of a site, beyond what a plan keeps."""

    source: str  # "file:line".
    keys: list[Any]  # The types of the arrays that hold its keys.
    splits: bool  # Whether it draws from their children.
    has_lanes: bool


class Program:
    """The places where a function draws, and `run`, which takes their numbers from a `Feed`.

    Loops and branches that draw nothing are run as they stand, unless it `opens_all`.
    """

    def __init__(self, name: str, closed: Any, varies: list[bool], opens_all: bool = False) -> None:
        self.closed, self._opens_all = closed, opens_all
        self.sites: list[Site] = []
        self.spots: list[Spot] = []
        self.drawings: dict[Path, Drawing] = {}  # Of the sites that could be steered.
        self.skipped: set[Path] = set()  # Equations that belong to one of those.
        self._run = self._block(closed, [Origin(flag, object()) for flag in varies], Place((name,)))

    def run(self, feed: Feed, values: list[Any]) -> list[Any]:
        """The function's results."""
        return _plain(feed, self._run(feed, feed.precision.held(values)))

    def _block(self, program: Any, origins: list[Origin], place: Place) -> Runs:
        jaxpr = jaxprs.opened(program)[0]
        known = dict(zip(map(id, jaxpr.invars), origins, strict=True))
        origin = lambda v: (
            Origin(False, repr(v.val), True, None if np.ndim(v.val) else v.val)
            if isinstance(v, Literal)
            else known.setdefault(id(v), Origin(False, object()))
        )
        ends = {binomial.last: binomial for binomial in binomials(jaxpr.eqns)}
        loops = {index for binomial in ends.values() for index in binomial.loops}
        self.skipped |= {(*place.path, index) for index in loops}
        special: dict[int, Runs | None] = {}
        for index, eqn in enumerate(jaxpr.eqns):
            inputs = ends[index].inputs if index in ends else eqn.invars
            given, here = list(map(origin, inputs)), place._replace(path=(*place.path, index))
            varies = any(x.varies for x in given)
            if (varies or self._opens_all) and index not in loops:
                sampler = ends[index].sampler if index in ends else recognise(eqn)
                sampler = sampler or sort_keys(eqn, jaxpr.eqns)
                special[index] = self._equation(eqn, inputs, sampler, given, here)
            for v in eqn.outvars:
                known[id(v)] = Origin(varies, object())
                if eqn.primitive.name in _KEEPS_VALUES:
                    name = given[0].name, v.aval, eqn.params.get("broadcast_dimensions")
                    known[id(v)] = given[0]._replace(name=name)
                known[id(v)] = known[id(v)]._replace(value=_folded(eqn, given))

        def run(feed: Feed, values: list[Any]) -> list[Any]:
            read: dict[int, Any] = {}

            def apply(index: int, eqn: Any, xs: list[Any]) -> list[Any]:
                xs = feed.precision.held(xs)
                read.update(zip(map(id, eqn.invars), xs, strict=True))
                if not (runs := special.get(index)):
                    return tails.apply(eqn, xs, feed.precision.bind)
                inputs = [read[id(v)] for v in ends[index].inputs] if index in ends else xs
                return runs(feed, [xs, *inputs])

            return jaxprs.evaluate(program, values, apply)

        return run

    def _equation(
        self,
        eqn: Any,
        inputs: list[Any],
        sampler: Sampler | None,
        given: list[Origin],
        place: Place,
    ) -> Runs | None:
        """How to run an equation that needs care.

        The function gets the equation's own inputs as a list, and then the values of `inputs`.
        """
        name, draws = eqn.primitive.name, any(map(_is_random, jaxprs.inner_equations(eqn)))
        if sampler:
            return self._site(eqn, inputs, sampler, given, place) if given[0].varies else None
        if name == "stop_gradient":  # It is meant for training, and would blind a scout.
            return lambda feed, xs: xs[0]
        # A loop of no set length needs forward mode, which a custom reverse rule would refuse.
        bars = not place.turns and any(map(_has_a_reverse_rule, jaxprs.inner_equations(eqn)))
        if not (draws or self._opens_all or bars or _hides_a_gradient(eqn)):
            return None
        if inner := jaxprs.callee(eqn):
            if not draws and eqn.params.get("name") == "normal_from":
                return None
            source = place.source or (_source(eqn) if is_jaxs(eqn) else "")
            run = self._block(inner, given, place._replace(source=source))
            return lambda feed, xs: run(feed, xs[0])
        if name == "cond":
            return self._cond(eqn, given, place)
        if name == "scan":
            return self._scan(eqn, given, place)
        if name == "while" and not _draws_in(eqn.params["cond_jaxpr"]):
            return self._while(eqn, given, place)
        keyed = [x.varies for v, x in zip(inputs, given, strict=True) if _is_key(v)]
        varies = any(keyed or (x.varies for x in given))
        return self._site(eqn, inputs, None, given, place) if draws and varies else None

    def _site(
        self,
        eqn: Any,
        inputs: list[Any],
        sampler: Sampler | None,
        given: list[Origin],
        place: Place,
    ) -> Runs:
        index, keyed = len(self.sites), [i for i, v in enumerate(inputs) if _is_key(v)]
        law = sampler.law if sampler else eqn.primitive.name.removeprefix("random_")
        shape = sampler.shape if sampler else tuple(eqn.params.get("shape", ()))
        splits = sampler.bits is None if sampler else not jaxprs.is_draw(eqn)
        size, manner, constants = math.prod(shape), None, [x.value for x in given[1:]]
        if sampler and sampler.tabulated and all(x is not None for x in constants):
            sampler = sampler._replace(
                apply=sampler.tabulated(*map(float, constants)) or sampler.apply
            )
        if sampler and size * (place.turns or 1):
            manner = hash((sampler.manner, *(x.name for x in given[1:] if splits)))
            is_local = splits and not all(x.is_literal for x in given[1:])
            self.drawings[place.path] = Drawing(index, inputs[0], size, manner, is_local, splits)
        words, rows = f"{law}{list(shape) or ''}{place.words}", place.turns or ROWS_OF_A_LOOP
        self.sites.append(Site(law, words, size, place.turns, rows, -1 if manner is None else 0))
        keys_of = lambda xs: [xs[i] for i in keyed] or _raw_keys(eqn, xs)
        avals = jax.eval_shape(keys_of, [v.aval for v in inputs]) if not keyed else None
        keys = [inputs[i].aval for i in keyed] if avals is None else avals
        self.spots.append(Spot(place.source or _source(eqn), keys, splits, place.has_lanes))

        def run(feed: Feed, xs: list[Any]) -> list[Any]:
            own, values = tails.rounded(xs[0]), tails.rounded(xs[1:])
            as_written = lambda: feed.precision.bind(eqn, own)
            return feed.draw(index, Draw(sampler, keys_of(values), values[1:], as_written))

        return run

    def _inside(self, read: Callable[[], Any]) -> tuple[Any, slice]:
        """What `read` returns, and the sites that it adds, whose cursors must be carried."""
        first, result = len(self.sites), read()
        return result, slice(first, len(self.sites))

    def _cond(self, eqn: Any, given: list[Origin], place: Place) -> Runs:
        at = lambda i: place._replace(path=(*place.path, i))
        read = lambda: [
            self._block(b, given[1:], at(i)) for i, b in enumerate(eqn.params["branches"])
        ]
        branches, own = self._inside(read)

        def run(feed: Feed, xs: list[Any]) -> list[Any]:
            carried, before = [_carrying(b, feed, own) for b in branches], feed.carried(own)
            which, *operands = _plain(feed, xs[0])
            results, (after, feed.memo) = lax.switch(which, carried, operands, before)
            # A turn of a scan has its own numbers, whichever branches the earlier turns took.
            feed.cursors[own] = [
                new._replace(turn=old.turn + site.turns // place.turns) if site.turns > 1 else new
                for site, old, new in zip(self.sites[own], before[0], after, strict=True)
            ]
            return results

        return run

    def _scan(self, eqn: Any, given: list[Origin], place: Place) -> Runs:
        params, (n_fixed, n_carried) = eqn.params, jaxprs.scan_parts(eqn)
        n_whole, length = n_fixed + n_carried, params["length"]
        origins = given[:n_fixed] + [Origin(True, object()) for _ in given[n_fixed:]]
        words = f" in a scan of {length}{place.words}"
        inner = place._replace(turns=place.turns * length, words=words)
        step, own = self._inside(lambda: self._block(params["jaxpr"], origins, inner))

        def run(feed: Feed, xs: list[Any]) -> list[Any]:
            values = _plain(feed, xs[0])

            def turn(carry: Any, rows: list[Any]) -> Any:
                results, cursors = _carrying(step, feed, own)(
                    values[:n_fixed] + carry[0] + rows, carry[1]
                )
                return (results[:n_carried], cursors), results[n_carried:]

            start = values[n_fixed:n_whole], feed.carried(own)
            (carried, cursors), stacked = lax.scan(
                turn, start, values[n_whole:], length, params["reverse"], params["unroll"]
            )
            feed.resume(own, cursors)
            return carried + stacked

        return run

    def _while(self, eqn: Any, given: list[Origin], place: Place) -> Runs:
        params = eqn.params
        n_test, n_fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        origins = given[:n_fixed] + [Origin(True, object()) for _ in given[n_fixed:]]
        has_lanes = place.has_lanes or bool(params["cond_jaxpr"].out_avals[0].ndim)
        inner = place._replace(turns=0, words=f" in a loop{place.words}", has_lanes=has_lanes)
        step, own = self._inside(lambda: self._block(params["body_jaxpr"], origins[n_test:], inner))
        tests = self._block(params["cond_jaxpr"], origins[:n_test] + origins[n_fixed:], inner)

        def run(feed: Feed, xs: list[Any]) -> list[Any]:
            values = _plain(feed, xs[0])
            test = lambda carry: tests(feed, values[:n_test] + carry[0])[0]

            def turn(carry: Any) -> Any:
                results, cursors = _carrying(step, feed, own)(
                    values[n_test:n_fixed] + carry[0], carry[1]
                )
                goes_on = jnp.asarray(test(carry))
                if goes_on.ndim:  # The user's `vmap` runs many loops, each until its own end.
                    keep = lambda new, old: lax.select(
                        lax.broadcast_in_dim(goes_on, jnp.shape(new), range(goes_on.ndim)), new, old
                    )
                    results = list(map(keep, results, carry[0]))
                return results, cursors

            start = values[n_fixed:], feed.carried(own)
            results, cursors = lax.while_loop(lambda c: jnp.any(test(c)), turn, start)
            feed.resume(own, cursors)
            return results

        return run


def _plain(feed: Feed, values: list[Any]) -> list[Any]:
    return feed.precision.held(tails.rounded(values))


def _folded(eqn: Any, given: list[Origin]) -> Any:
    """The float that an equation makes of constants, if it is a simple one."""
    name, values = eqn.primitive.name, [x.value for x in given]
    if name not in (*_FOLDED, *_KEEPS_VALUES) or any(x is None for x in values):
        return None
    if (dtype := eqn.outvars[0].aval.dtype) not in (np.float32, np.float64):
        return values[0] if name == "broadcast_in_dim" else None
    with np.errstate(all="ignore"):
        values = [np.asarray(x).real.astype(dtype) for x in values]
        return _FOLDED[name](*values) if name in _FOLDED else values[0]


def _carrying(run: Runs, feed: Feed, own: slice) -> Callable[..., Any]:
    """`run` as a pure function of its inputs and of the cursors of its sites."""

    def pure(values: list[Any], cursors: Any) -> tuple[list[Any], Any]:
        feed.resume(own, cursors)
        return _plain(feed, run(feed, values)), feed.carried(own)

    return pure


def _source(eqn: Any) -> str:
    return re.sub(r"(:\d+)(:\d+)? \(.*", r"\1", source_info_util.summarize(eqn.source_info))


def _is_key(atom: Any) -> bool:
    return jaxprs.has_dtype(atom, jax.dtypes.prng_key)


def _raw_keys(eqn: Any, values: list[Any]) -> list[Any]:
    """The keys that a cipher or a callback is given as plain words."""
    if eqn.primitive.name == "threefry2x32":
        values = [jnp.stack(jnp.broadcast_arrays(*values[:2]), -1)]
    words = (x for x in map(jnp.asarray, values) if x.dtype == jnp.uint32 and x.shape[-1:] == (2,))
    return [jax.random.wrap_key_data(x, impl="threefry2x32") for x in words]


def _is_random(eqn: Any) -> bool:
    """Whether an equation draws, or may hand a key to code that JAX does not see."""
    if "callback" in eqn.primitive.name and eqn.outvars:
        return any(_is_key(v) or jaxprs.has_dtype(v, jnp.uint32) for v in eqn.invars)
    return jaxprs.is_draw(eqn)


def _hides_a_gradient(eqn: Any) -> bool:
    """Whether a gate is inside, unless JAX or a custom derivative has its reasons for one."""
    if "custom" in eqn.primitive.name or (jaxprs.callee(eqn) and is_jaxs(eqn)):
        return _is_a_gate(eqn)
    return any(map(_is_a_gate, jaxprs.inner_equations(eqn)))


def _has_a_reverse_rule(eqn: Any) -> bool:
    return bool(eqn.primitive.name == "custom_vjp_call")


def _is_a_gate(eqn: Any) -> bool:
    """Whether it hands on its values as they are, and changes only their derivatives."""
    inner = "custom" in eqn.primitive.name and jaxprs.callee(eqn)
    return not jaxprs.opened(inner)[0].eqns if inner else eqn.primitive.name == "stop_gradient"


def _draws_in(program: Any) -> bool:
    eqns = jaxprs.opened(program)[0].eqns
    return any(_is_random(inner) for eqn in eqns for inner in jaxprs.inner_equations(eqn))


def read(
    name: str, function: Callable[..., Any], *inputs: Any, opens_all: bool = False
) -> tuple[Program, Any]:
    """The program of a model's function of this name, and the structure of what it returns."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    varies = [True] * len(jax.tree.leaves(inputs))
    varies[-1] = name == "init"  # The others end with t.
    return Program(name, closed, varies, opens_all), jax.tree.structure(shapes)
