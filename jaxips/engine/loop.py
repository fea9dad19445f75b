"""The particle system for a JAX model: weigh, select and move, in one `lax.scan`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxips.engine import memory
from jaxips.engine.cpu.fence import apart, on_cpu, zero_after
from jaxips.engine.cpu.pairs import paired, unpaired
from jaxips.engine.cpu.reductions import count
from jaxips.engine.draws.steered import for_steered, log_weights_and_ways, steered, steered_template
from jaxips.engine.keys import split_run
from jaxips.engine.options import Plan
from jaxips.engine.outcome import close_run
from jaxips.engine.recording import Recorder, Tape, follow
from jaxips.engine.resampling import take
from jaxips.engine.runners.progress import StepBar
from jaxips.engine.selection import Ledger, Outcome, Selection, invalid, new_ledger, select
from jaxips.engine.traced import quasi
from jaxips.engine.traced.chain import Chain, Columns
from jaxips.engine.traced.template import TIME, state_template, tracing, warn_if_clones_never_part
from jaxips.engine.traced.whitening import reads_words, whitened
from jaxips.failures import holds_failures
from jaxips.model import Model, uniform_step_of
from jaxips.potentials import BasePotential, Increment, check_potential
from jaxips.potentials.steering import SteeringPlan
from jaxips.results.run import Run


class Population(NamedTuple):
    """What the scan carries from one time to the next."""

    states: Columns
    parents: Columns
    ledger: Ledger  # The weights, the families and the log-normalizer.
    tape: Tape | None
    watch_states: jax.Array  # False if the starts hold NaN, which is then mere padding.

    def laid_out(self, layout: Callable[[Columns], Columns]) -> "Population":
        """The same, with the states and the parents `paired` or `unpaired`."""
        return self._replace(states=layout(self.states), parents=layout(self.parents))


class Report(NamedTuple):
    """What each step adds to the run."""

    outcome: Outcome
    n_failed: jax.Array


class Loop:
    """The three phases of a run, to be called while tracing: `start`, `step`s and `finish`."""

    def __init__(
        self, key: jax.Array, model: Model, potential: BasePotential | None, plan: Plan
    ) -> None:
        memory.require_steps(model.n_steps)
        check_potential(potential, model.n_steps)
        self.steering = potential if isinstance(potential, SteeringPlan) else None
        self.whitens, template = reads_words(model), state_template(model, key)
        if self.steering:  # A twisted move, and no selection.
            template = steered_template(model, self.steering, key)
            model, plan, potential = steered(model, self.steering), for_steered(plan), None
        self.key, self.potential, self.plan, self.settings = key, potential, plan, plan.settings
        self.chain = self._make_chain(whitened(model) if self.whitens else model, template)
        self.finite = not holds_failures(self.chain.template)
        if potential is not None:
            warn_if_clones_never_part(model, key, self.chain.template)
        n_devices = plan.settings.n_particles // self.chain.n_particles
        per_particle = bytes_per_particle(self.chain.template, plan, n_devices)
        memory.require(plan.settings.n_particles, per_particle, bool(plan.times))
        self.start_key, self.keys = split_run(key, model.n_steps)
        self.recorder = Recorder(plan.times) if plan.times else None
        self.bar = StepBar(model.n_steps) if plan.progress else None

    def run(self) -> Run:
        """All three phases."""
        times = jnp.arange(self.settings.n_steps, dtype=jnp.int32)
        held, reports = jax.lax.scan(self.step_in_pairs, self.start().laid_out(paired), times)
        return self.finish(held.laid_out(unpaired), reports)

    def start(self) -> Population:
        """The population at time 0, where each particle is its own parent."""
        states = self.chain.start(self.start_key)
        ledger = new_ledger(self.potential, self.settings)
        tape = None
        if self.recorder:
            tape = self.recorder.blank(self._records(states, jnp.int32(0)), ledger.log_weights)
        # XLA would take seconds to search a constant start for NaN while it compiles, and warn.
        unseen = jax.lax.optimization_barrier(jax.lax.stop_gradient(states))
        return Population(states, states, ledger, tape, count(self.chain.has_nan(unseen)) == 0)

    def step(self, population: Population, t: jax.Array) -> tuple[Population, Report]:
        """Go from time t to t + 1."""
        scores, failed, tape = self._observe(population, t)
        values, unfit = self._weigh(population, scores, t)
        chosen, ledger, outcome, reweigh = self._select(population.ledger, values, scores, t)
        parents = population.states
        if chosen is not None:
            parents, tape = self._clone(parents, chosen), follow(tape, chosen)
        if reweigh and (of_clones := self._free_values(parents, t)) is not None:
            ledger = ledger._replace(log_weights=reweigh(of_clones))
        states = self._move(parents, t, chosen)
        self._tick(t)
        report = Report(outcome, count(failed | unfit))
        return Population(states, parents, ledger, tape, population.watch_states), report

    def step_in_pairs(self, held: Population, t: jax.Array) -> tuple[Population, Report]:
        """`step` for a population that is laid out in pairs, as a loop should carry it."""
        population, report = self.step(held.laid_out(unpaired), t)
        return population.laid_out(paired), report

    def finish(self, population: Population, reports: Report) -> Run:
        """Score the final particles. No selection follows the last move."""
        scores, failed, tape = self._observe(population, jnp.int32(self.settings.n_steps))
        ledger = population.ledger
        if self.settings.sampling == "rqmc":
            # Families say nothing here, so each particle stands alone in the checks on weights.
            ledger = ledger._replace(families=jnp.arange(scores.size, dtype=jnp.int32))
        states, ways = self.chain.states(population.states), None
        if self.steering:
            undo, ways = map(self.chain.whole, log_weights_and_ways(self.steering, states))
            states, ledger = states.state, ledger._replace(log_weights=ledger.log_weights + undo)
        return close_run(
            self.key,
            self.steering or self.potential,
            self.settings,
            states,
            scores,
            ledger,
            reports.outcome,
            jnp.append(reports.n_failed, count(failed)),
            tape.history if tape else None,
            ways,
        )

    def _make_chain(self, model: Model, template: Any) -> Chain:
        return Chain(model, template, self.settings.n_particles)

    def _clone(self, states: Columns, chosen: jax.Array) -> Columns:
        pairs = paired(states)
        return unpaired(apart(lambda: take(pairs, chosen)))

    def _tick(self, t: jax.Array) -> None:
        if self.bar:
            self.bar.tick(t)

    def _records(self, states: Columns, t: jax.Array) -> Any:
        return self.chain.apply("record", self.plan.record.value, states, t)

    def _observe(
        self, population: Population, t: jax.Array
    ) -> tuple[jax.Array, jax.Array, Tape | None]:
        """The scores, which particles have failed, and the tape with time t on it."""
        states, _, ledger, tape, watch_states = population
        scores = self.chain.scores(states, t)
        hidden = self.chain.has_nan(self.chain.unscored(states, t))
        failed = jnp.isnan(scores) | (watch_states & hidden)
        if self.recorder and tape:
            tape = self.recorder.write(tape, self._records(states, t), ledger.log_weights, t)
        return scores, failed, tape

    def _weigh(
        self, population: Population, scores: jax.Array, t: jax.Array
    ) -> tuple[jax.Array | None, Any]:
        """The potential's values, and which of them are failures."""
        if self.potential is None:
            return None, False
        states, parents = population.states, population.parents
        values = self.chain.potentials(self.potential, parents, states, scores, t)
        return values, invalid(self.potential, values, self.finite)

    def _free_values(self, clones: Columns, t: jax.Array) -> jax.Array | None:
        """The potential's values, if that is less work than to fetch them from the parents."""
        if not (isinstance(self.potential, Increment) and self.chain.holds_scores(clones, t)):
            return None
        scores = self.chain.scores(clones, t)
        return self.chain.potentials(self.potential, clones, clones, scores, t)

    def _select(
        self, ledger: Ledger, values: jax.Array | None, scores: jax.Array, t: jax.Array
    ) -> Selection:
        if self.settings.sampling == "rqmc":
            return self._select_in_order(ledger, values, scores, t)
        key = self.keys.select[t]
        return select(key, ledger, self.potential, values, t, self.settings, self.finite)

    def _select_in_order(
        self, ledger: Ledger, values: jax.Array | None, scores: jax.Array, t: jax.Array
    ) -> Selection:
        """Select among the particles in the order of their promise, for quasi-random moves."""
        telescopes = values is not None and self.potential and self.potential.telescopes
        order = quasi.coarse_order(values if telescopes and values is not None else scores)
        log_weights, pending, values = take((ledger.log_weights, ledger.pending, values), order)
        ledger = ledger._replace(
            log_weights=log_weights, pending=pending, families=take(ledger.families, order)
        )
        key = self.keys.select[t]
        chosen, ledger, outcome, _ = select(
            key, ledger, self.potential, values, t, self.settings, self.finite
        )
        alive = jnp.zeros(order.size, bool).at[ledger.families].set(True)
        outcome = outcome._replace(n_families=count(alive))
        return Selection(order if chosen is None else take(order, chosen), ledger, outcome)

    def _move(self, parents: Columns, t: jax.Array, chosen: jax.Array | None) -> Columns:
        key = self.keys.move[t]
        if chosen is not None and on_cpu():  # Drawn after the selection, noise reuses its memory.
            words = jax.random.key_data(key) + zero_after(chosen)
            key = jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))
        if self.settings.sampling == "random":
            return self.chain.move(key, parents, t)
        n_dims = uniform_step_of(self.chain.model).n_uniforms
        return self.chain.move_by(quasi.lattice(key, self.settings.n_particles, n_dims), parents, t)


def bytes_per_particle(state: Any, plan: Plan, n_devices: int = 1) -> int:
    """The peak memory on one device for each particle of a run, given the shapes of one state."""
    with tracing("record"):
        record = (
            jax.eval_shape(lambda x, t: plan.record.value(x, t), state, TIME) if plan.times else ()
        )
    state_bytes, record_bytes = (math.ceil(memory.size_of(x) / n_devices) for x in (state, record))
    return memory.bytes_per_particle(state_bytes, record_bytes, len(plan.times))
