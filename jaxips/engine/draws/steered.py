"""The twisted move: the model whose particles follow a steering plan, and keep its accounts.

A particle follows one of the plan's laws. For every law it sums the log of that law's density
over the standard normal's, so it never holds more of z than one step needs.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxips.engine.cpu import threefry
from jaxips.engine.draws import narrowing, sliding
from jaxips.engine.draws.fed import Fed, reading_of
from jaxips.engine.draws.feed import OWN_STREAM
from jaxips.engine.options import Plan
from jaxips.model import Model, float_bits, open_uniform
from jaxips.potentials import one_number
from jaxips.potentials.feedback import drawn, favours, inputs_of, log_favour
from jaxips.potentials.steering import (
    Site,
    SteeringPlan,
    choices_of,
    draws_of,
    feedback_of,
    is_product,
    knots_of,
    laws_of,
    narrows_of,
    width,
    windows_of,
)
from jaxips.potentials.warps import rewarped, warped
from jaxips.pytree import Fixed


class Steered(NamedTuple):
    """One particle."""

    state: Any
    law: jax.Array
    log_ratios: jax.Array  # (laws,)
    narrowed: narrowing.Narrowed | None = None
    slid: sliding.Slid | None = None


def _log_ratios(z: jax.Array, centres: Any, spreads: Any, taken: Any) -> jax.Array:
    """Under each of the laws (laws, width). Numbers that no turn took would only add noise."""
    precision = spreads**-2
    fixed = jnp.log(spreads) + precision * centres**2 / 2
    dot = lambda table, x: jnp.dot(table, x, precision=lax.Precision.HIGHEST)
    z, fixed = (z, fixed.sum(1)) if taken is None else (z * taken, dot(fixed, taken * 1.0))
    return dot(precision * centres, z) + dot((1 - precision) / 2, z**2) - fixed


def _twist_among_warps(
    y: jax.Array, law: jax.Array, centres: Any, spreads: Any, choices: Any, knots: Any
) -> tuple[Any, Any]:
    """The z of one law's y, and its log ratio under each, where each law has a warp of its own."""
    z, seen, log_factors = rewarped(y, choices[law], knots, jnp)
    y = seen[choices]
    log_ratios = ((y**2 - ((y - centres) / spreads) ** 2) / 2 - jnp.log(spreads)).sum(1)
    return z, log_ratios - log_factors[choices]


def lends_its_key(model: Model, sites: tuple[Site, ...]) -> bool:
    """Whether z can be drawn from a step's own key, since nothing else will draw from that."""
    reading = reading_of(model)
    fed = (supply.site for supply in reading.supplies("step", sites))
    replaced = all(site.is_steered and site.turns and site.law != "randint" for site in fed)
    return replaced and not reading.of["score"]


def _own(key: jax.Array, model: Model, sites: tuple[Site, ...]) -> jax.Array:
    return key if lends_its_key(model, sites) else jax.random.fold_in(key, OWN_STREAM)


def own_uniforms(key: jax.Array, n_numbers: int) -> jax.Array:
    """Those that feedback draws a step's numbers from, (2, n_numbers)."""
    own = jax.random.fold_in(threefry.unrolled(key), OWN_STREAM)
    return open_uniform(jax.random.bits(own, (2, n_numbers), f"uint{float_bits()}"))


def _init(key: jax.Array, model: Model, plan: SteeringPlan) -> Steered:
    draws, (centres, spreads, log_shares, _) = draws_of(plan), laws_of(plan)
    log_shares = jnp.asarray(log_shares, float)
    key, law_key, z_key = jax.random.split(key, 3)
    ends = jnp.cumsum(jnp.exp(log_shares))
    law = (ends[:-1] <= jax.random.uniform(law_key) * ends[-1]).sum(dtype=jnp.int32)
    narrowed, noise = None, jax.random.normal(z_key, (width(draws.init),))
    if narrows_of(plan):
        narrowed = narrowing.begin(z_key, plan, law)
        noise = narrowing.noise(narrowed, plan, law, None)
    centres, spreads = (jnp.asarray(draws.split(x)[0], float) for x in (centres, spreads))
    z = centres[law] + spreads[law] * noise
    state, taken = Fed(model, key).call("init", draws.init, z, key)
    log_ratios = _log_ratios(z, centres, spreads, taken if is_product(plan) else None)
    slid = None if windows_of(plan) is None else sliding.begin(jax.random.fold_in(law_key, 1), plan)
    narrowed = narrowed and narrowing.add(narrowed, plan, z, None)
    return Steered(state, law, log_ratios, narrowed, slid)


def _step(key: jax.Array, x: Steered, t: Any, model: Model, plan: SteeringPlan) -> Steered:
    draws = draws_of(plan)
    move = lambda z: Fed(model, key).call("step", draws.step, z, key, x.state, t)
    if feedback := feedback_of(plan):
        inputs = inputs_of(x.state, one_number("score", _score(x, t, model, plan)), t)
        factors = favours(feedback, inputs, t)
        z, cell = drawn(factors, own_uniforms(key, width(draws.step)))
        state, log_ratios = move(z).state, log_favour(factors, cell)
    else:
        centres, spreads = (jnp.asarray(draws.split(x)[1], float)[:, t] for x in laws_of(plan)[:2])
        if x.narrowed:
            noise = narrowing.noise(x.narrowed, plan, x.law, t)
        else:
            noise = jax.random.normal(_own(key, model, draws.step), (width(draws.step),))
        noise += sliding.shift(x.slid, plan, x.law, t) if x.slid else 0
        y = centres[x.law] + spreads[x.law] * noise
        if choices_of(plan) is None:
            state, taken = move(z := warped(y, knots_of(plan), jnp)[0])
            taken = taken if is_product(plan) else None
            log_ratios = _log_ratios(y, centres, spreads, taken)
            log_ratios -= warped(y, knots_of(plan), jnp, True if taken is None else taken)[1]
        else:
            choices = jnp.asarray(choices_of(plan))[:, t]
            z, log_ratios = _twist_among_warps(y, x.law, centres, spreads, choices, knots_of(plan))
            state = move(z).state
    narrowed = x.narrowed and narrowing.add(x.narrowed, plan, z, t)
    slid = x.slid and sliding.add(x.slid, plan, z)
    return Steered(state, x.law, x.log_ratios + log_ratios, narrowed, slid)


def _score(x: Steered, t: Any, model: Model, plan: SteeringPlan) -> Any:
    return model.score(x.state, t, *model.args)


def steered(model: Model, plan: SteeringPlan) -> Model:
    """The model whose state is `Steered`."""
    return Model(_init, _step, _score, model.n_steps, (model, plan))


def steered_template(model: Model, plan: SteeringPlan, key: jax.Array) -> Any:
    """The shapes of its state. They need none of the checks that a user's functions do."""
    start = jax.eval_shape(lambda: _init(key, model, plan))
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), start)


@dataclasses.dataclass(frozen=True)
class _OfOwnState:
    """A user's function of a state, for a `Steered` one."""

    function: Fixed

    def __call__(self, x: Steered, t: Any) -> Any:
        return self.function.value(x.state, t)


def for_steered(plan: Plan) -> Plan:
    """The options of a run, for the steered model."""
    if plan.settings.sampling != "random":
        raise ValueError('A steering plan draws its own numbers, so it needs sampling="random".')
    return dataclasses.replace(plan, record=Fixed(_OfOwnState(plan.record))) if plan.times else plan


def log_weights_and_ways(plan: SteeringPlan, particles: Steered) -> tuple[jax.Array, jax.Array]:
    """What undoes the whole mixture, and the way of the law that explains each path best."""
    _, _, log_shares, ways = laws_of(plan)
    terms = particles.log_ratios + jnp.asarray(log_shares, float)[None]
    terms += narrowing.log_ratios(particles.narrowed, plan) if particles.narrowed else 0
    terms += sliding.log_ratios(particles.slid, plan, len(ways)) if particles.slid else 0
    return -jax.nn.logsumexp(terms, 1), jnp.asarray(ways)[terms.argmax(1)]
