"""Differentiating the scores of a run in the model's `args`, and telling where that is valid.

A derivative of each path misses what a parameter does through a comparison or a rounding, where
paths jump. So the traced program is searched for the leaves that reach the score by such a route.
"""

import dataclasses
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp

from jaxips.engine.cpu.compiling import Compiled
from jaxips.engine.draws import jaxprs
from jaxips.engine.loop import Loop
from jaxips.engine.options import Plan
from jaxips.engine.traced.template import TIME, state_template
from jaxips.model import Model
from jaxips.potentials import one_number
from jaxips.pytree import Fixed
from jaxips.results.run import Run

# These give floats that jump, or whose derivative is not that of the value.
_JUMPS = ("floor", "ceil", "round", "sign", "rem", "atan2", "stop_gradient", "random_gamma")
_ALMOST_CONSTANT = ("eq", "ne", "is_finite")  # Of a number that moves continuously.

Reach = tuple[int, int]  # As bits: the leaves that a number depends on, and those it jumps with.
_NOTHING: Reach = (0, 0)


def _union(reaches: Any) -> Reach:
    first, second = zip(_NOTHING, *reaches, strict=True)
    return functools.reduce(operator.or_, first), functools.reduce(operator.or_, second)


def _each(*rows: list[Reach]) -> list[Reach]:
    return [_union(column) for column in zip(*rows, strict=True)]


def _through(program: Any, inputs: list[Reach]) -> list[Reach]:
    jaxpr = jaxprs.opened(program)[0]
    known = dict(zip(map(id, jaxpr.invars), inputs, strict=True))
    for eqn in jaxpr.eqns:
        given = [known.get(id(v), _NOTHING) for v in eqn.invars]
        if _union(given) != _NOTHING:
            known.update(zip(map(id, eqn.outvars), _of_equation(eqn, given), strict=True))
    return [known.get(id(v), _NOTHING) for v in jaxpr.outvars]


def _of_equation(eqn: Any, given: list[Reach]) -> list[Reach]:
    name, (depends, jumps) = eqn.primitive.name, _union(given)
    if inner := jaxprs.callee(eqn):
        return _through(inner, given)
    if name == "cond":
        branches = [_through(branch, given[1:]) for branch in eqn.params["branches"]]
        return _each(*branches, [given[0]] * len(eqn.outvars))
    if name == "scan":
        return _of_scan(eqn, given)
    is_opaque = name == "while" or "callback" in name or "ffi" in name
    is_smooth = lambda v: jnp.issubdtype(v.aval.dtype, jnp.inexact) or name in _ALMOST_CONSTANT
    rough = is_opaque or name in _JUMPS
    return [(depends, depends if rough or not is_smooth(v) else jumps) for v in eqn.outvars]


def _of_scan(eqn: Any, given: list[Reach]) -> list[Reach]:
    body, (n_fixed, n_carried) = eqn.params["jaxpr"], jaxprs.scan_parts(eqn)
    carried = slice(n_fixed, n_fixed + n_carried)
    while True:
        made = _through(body, given)
        if (grown := _each(given[carried], made[:n_carried])) == given[carried]:
            return grown + made[n_carried:]
        given[carried] = grown


def _with_leaves(model: Model, indices: Any, values: Any) -> Model:
    leaves, structure = jax.tree.flatten(model.args)
    new = dict(zip(indices, values, strict=True))
    return dataclasses.replace(
        model, args=jax.tree.unflatten(structure, [new.get(i, x) for i, x in enumerate(leaves)])
    )


def smooth_leaves(model: Model, key: jax.Array) -> set[int]:
    """The leaves of `args`, by index, that reach the final score through no jump."""
    return set(_smooth_leaves.eval_shape(model, key).value)


@jax.jit
def _smooth_leaves(model: Model, key: jax.Array) -> Fixed:
    leaves = jax.tree.leaves(model.args)
    numbers = [i for i, x in enumerate(leaves) if not (callable(x) or isinstance(x, str))]
    template = state_template(model, key)

    def parts(values: Any, state: Any, t: Any) -> Any:
        args = _with_leaves(model, numbers, values).args
        score = one_number("score", model.score(state, t, *args))
        return model.init(key, *args), model.step(key, state, t, *args), score

    program = jax.make_jaxpr(parts)([leaves[i] for i in numbers], template, TIME)
    n = len(jax.tree.leaves(template))
    state = [_NOTHING] * n
    while True:
        made = _through(program, [(1 << i, 0) for i in numbers] + state + [_NOTHING])
        if (grown := _each(state, made[:n], made[n:-1])) == state:
            return Fixed(tuple(i for i in numbers if not made[-1][1] >> i & 1))
        state = grown


@functools.partial(Compiled, n_static=2, brief=True)
def _pullback(
    plan: Plan, indices: tuple[int, ...], key: Any, model: Model, potential: Any, factors: Any
) -> Any:
    def total(values: list[Any]) -> tuple[jax.Array, Run]:
        run = Loop(key, _with_leaves(model, indices, values), potential, plan).run()
        weights = factors(*jax.lax.stop_gradient((run.scores, run.log_weights)))
        return (weights * jnp.where(weights == 0, 0, run.scores)).sum(), run

    leaves = jax.tree.leaves(model.args)
    slopes, run = jax.grad(total, has_aux=True)([leaves[i] for i in indices])
    return slopes, dataclasses.replace(run, states=None)


def pullback(
    key: jax.Array, model: Model, potential: Any, plan: Plan, leaves: list[int], factors: Any
) -> tuple[list[Any], Run]:
    """As `Runner.pullback`. Under selection, a score is differentiated along its ancestral line."""
    return jax.device_get(_pullback(plan, tuple(leaves), key, model, potential, factors))
