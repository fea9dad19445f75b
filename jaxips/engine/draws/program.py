"""A traced init or step, read once into its sites and a function that runs it from a feed."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxips.engine.draws import jaxprs
from jaxips.engine.draws.feed import TURNS, Feed, n_keys
from jaxips.engine.draws.samplers import Sampler, binomials, recognise
from jaxips.engine.traced.template import is_key
from jaxips.potentials.steering import Site

Runs = Callable[[Feed, list[Any]], list[Any]]
_PICKS = ("slice", "squeeze", "reshape")


class Place(NamedTuple):
    """Where in a function an equation stands."""

    turns: int  # How often it runs in one call at most; 0 if a loop decides.
    words: str


class Program:
    """The places where a function draws, and `run`, which takes their numbers from a `Feed`.

    To tell a constant key from one that varies, every variable has an origin: None if it is
    the same for all particles, and otherwise a token that is its own.
    """

    def __init__(self, closed: Any, varies: list[bool]) -> None:
        self.sites: list[Site] = []
        self.n_keys: list[int] = []
        self._key_origins: list[Any] = []
        origins = [object() if flag else None for flag in varies]
        self.run = self._block(closed, origins, Place(1, ""))[0]

    def _block(self, program: Any, origins: list[Any], place: Place) -> tuple[Runs, list[Any]]:
        jaxpr = jaxprs.opened(program)[0]
        known = dict(zip(map(id, jaxpr.invars), origins, strict=True))
        found = binomials(jaxpr.eqns)
        skipped = {index for binomial in found for index in binomial.loops}
        ends = {binomial.last: binomial for binomial in found}
        special: dict[int, Runs] = {}
        for index, eqn in enumerate(jaxpr.eqns):
            inputs = ends[index].inputs if index in ends else eqn.invars
            given = [known.get(id(v)) for v in inputs]
            varies = any(given)
            made = [object() if varies else None for _ in eqn.outvars]
            if varies and index not in skipped:
                sampler = ends[index].sampler if index in ends else recognise(eqn)
                runs, made = self._equation(eqn, inputs, sampler, given, made, place)
                if runs:
                    special[index] = runs
            known.update(zip(map(id, eqn.outvars), made, strict=True))

        def run(feed: Feed, values: list[Any]) -> list[Any]:
            read: dict[int, Any] = {}

            def apply(index: int, eqn: Any, xs: list[Any]) -> list[Any]:
                read.update(zip(map(id, eqn.invars), xs, strict=True))
                if index in ends and index in special:
                    return special[index](feed, [xs, *(read[id(v)] for v in ends[index].inputs)])
                if index in special:
                    return special[index](feed, [xs, *xs])
                return _plain(feed, eqn, xs)

            return jaxprs.evaluate(program, values, apply)

        return run, [known.get(id(v)) for v in jaxpr.outvars]

    def _equation(
        self,
        eqn: Any,
        inputs: list[Any],
        sampler: Sampler | None,
        given: list[Any],
        made: list[Any],
        place: Place,
    ) -> tuple[Runs | None, list[Any]]:
        """How to run an equation that needs care, and the origins of its results.

        The function gets the equation's own inputs as a list, and then the values of `inputs`.
        """
        name = eqn.primitive.name
        if sampler:
            return (
                self._site(eqn, inputs[:1], sampler, given[0], place) if given[0] else None
            ), made
        if not any(map(_is_random, jaxprs.inner_equations(eqn))):
            return None, made
        if inner := jaxprs.callee(eqn):
            run, made = self._block(inner, given, place)
            return lambda feed, xs: run(feed, xs[0]), made
        if name == "cond":
            return self._cond(eqn, given, place), made
        if name == "scan":
            return self._scan(eqn, given, place), made
        if name == "while" and not _draws_in(eqn.params["cond_jaxpr"]):
            return self._while(eqn, given, place), made
        origin = next((o for v, o in zip(inputs, given, strict=True) if is_key(v.aval)), True)
        return (self._site(eqn, inputs, None, origin, place) if origin else None), made

    def _site(
        self, eqn: Any, inputs: list[Any], sampler: Sampler | None, origin: Any, place: Place
    ) -> Runs:
        index, keyed = len(self.sites), [i for i, v in enumerate(inputs) if is_key(v.aval)]
        law = sampler.law if sampler else eqn.primitive.name.removeprefix("random_")
        shape = sampler.shape if sampler else tuple(eqn.params.get("shape", ()))
        splits = sampler.splits if sampler else not jaxprs.is_draw(eqn)
        twin = next((i for i, other in enumerate(self._key_origins) if other is origin), index)
        words = f"{law}{list(shape) or ''}{place.words}"
        words += f", with the key of draw {twin + 1}" * (twin != index)
        rows = place.turns or len(TURNS) - 1
        start = 0 if sampler and math.prod(shape) else -1
        self.sites.append(Site(law, words, math.prod(shape), place.turns, rows, start))
        self.n_keys.append(n_keys([inputs[i].aval for i in keyed], splits))
        self._key_origins.append(origin)

        def run(feed: Feed, xs: list[Any]) -> list[Any]:
            own, *values = xs
            z = feed.take(index, [values[i] for i in keyed], splits)
            if z is None or sampler is None:
                return jaxprs.bind(eqn, own)
            z = z.reshape(shape)
            drawn = sampler.apply(z, *values[1:])
            if eqn.params.get("name") == "_uniforms_of_a_step":
                feed.behind[id(drawn)] = drawn, z
            return [drawn]

        return run

    def _inside(self, read: Callable[[], Any]) -> tuple[Any, slice]:
        """What `read` returns, and the sites that it adds, whose cursors must be carried."""
        first, result = len(self.sites), read()
        return result, slice(first, len(self.sites))

    def _cond(self, eqn: Any, given: list[Any], place: Place) -> Runs:
        read = lambda: [self._block(b, given[1:], place)[0] for b in eqn.params["branches"]]
        branches, own = self._inside(read)

        def run(feed: Feed, xs: list[Any]) -> list[Any]:
            carried = [_carrying(branch, feed, own) for branch in branches]
            which, *operands = xs[0]
            results, feed.cursors[own] = lax.switch(which, carried, operands, feed.cursors[own])
            return results

        return run

    def _scan(self, eqn: Any, given: list[Any], place: Place) -> Runs:
        params, body = eqn.params, jaxprs.opened(eqn.params["jaxpr"])[0]
        # What is scanned over has one axis more outside than inside.
        whole = lambda outer, inner: sum(
            a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True)
        )
        n_carried, n_whole = whole(eqn.outvars, body.outvars), whole(eqn.invars, body.invars)
        n_fixed = n_whole - n_carried
        origins = given[:n_fixed] + [object() for _ in given[n_fixed:]]
        inner = Place(
            place.turns * params["length"], f" in a scan of {params['length']}{place.words}"
        )
        step, own = self._inside(lambda: self._block(params["jaxpr"], origins, inner)[0])

        def run(feed: Feed, xs: list[Any]) -> list[Any]:
            values = xs[0]

            def turn(carry: Any, rows: list[Any]) -> Any:
                results, cursors = _carrying(step, feed, own)(
                    values[:n_fixed] + carry[0] + rows, carry[1]
                )
                return (results[:n_carried], cursors), results[n_carried:]

            start = values[n_fixed:n_whole], feed.cursors[own]
            (carried, feed.cursors[own]), stacked = lax.scan(
                turn, start, values[n_whole:], params["length"], params["reverse"], params["unroll"]
            )
            return carried + stacked

        return run

    def _while(self, eqn: Any, given: list[Any], place: Place) -> Runs:
        params = eqn.params
        n_test, n_fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        origins = given[n_test:n_fixed] + [object() for _ in given[n_fixed:]]
        inner = Place(0, f" in a loop{place.words}")
        step, own = self._inside(lambda: self._block(params["body_jaxpr"], origins, inner)[0])

        def run(feed: Feed, xs: list[Any]) -> list[Any]:
            values, plain = xs[0], lambda _, eqn, xs: jaxprs.bind(eqn, xs)
            test = lambda c: jaxprs.evaluate(params["cond_jaxpr"], values[:n_test] + c[0], plain)[0]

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

            start = values[n_fixed:], feed.cursors[own]
            results, feed.cursors[own] = lax.while_loop(lambda c: jnp.any(test(c)), turn, start)
            return results

        return run


def _carrying(run: Runs, feed: Feed, own: slice) -> Callable[..., Any]:
    """`run` as a pure function of its inputs and of the cursors of its sites."""

    def pure(values: list[Any], cursors: list[Any]) -> tuple[list[Any], list[Any]]:
        feed.cursors[own] = cursors
        return run(feed, values), feed.cursors[own]

    return pure


def _is_normal_quantile(eqn: Any) -> bool:
    return eqn.params.get("name") == "normal_from" and len(eqn.invars) == 1


def _is_random(eqn: Any) -> bool:
    """Whether an equation draws, or may hand a key to code that JAX does not see."""
    if "callback" in eqn.primitive.name and eqn.outvars:
        return any(is_key(v.aval) or v.aval.dtype == jnp.uint32 for v in eqn.invars)
    return jaxprs.is_draw(eqn)


def _draws_in(program: Any) -> bool:
    eqns = jaxprs.opened(program)[0].eqns
    return any(_is_random(inner) for eqn in eqns for inner in jaxprs.inner_equations(eqn))


def _plain(feed: Feed, eqn: Any, values: list[Any]) -> list[Any]:
    """An equation that draws nothing. A uniform's normal quantile is the z that it came from."""
    behind = feed.behind.get(id(values[0])) if values else None
    if behind and _is_normal_quantile(eqn):
        return [behind[1].astype(eqn.outvars[0].aval.dtype)]
    results = jaxprs.bind(eqn, values)
    if behind and eqn.primitive.name in _PICKS:
        feed.behind[id(results[0])] = results[0], jaxprs.bind(eqn, [behind[1], *values[1:]])[0]
    return results


def read(function: Callable[..., Any], *inputs: Any, n_varying: int) -> tuple[Program, Any]:
    """The program of `function`, whose first `n_varying` inputs differ between particles.

    The second result is the structure of what it returns.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    n, total = len(jax.tree.leaves(inputs[:n_varying])), len(jax.tree.leaves(inputs))
    return Program(closed, [True] * n + [False] * (total - n)), jax.tree.structure(shapes)
