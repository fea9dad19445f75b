"""One population on several devices, inside `shard_map`.

Each device holds the states and the records of its own stretch of particles. All of them hold
the whole ledger and make the same selection, so the run is the one that a single device makes.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxips.engine.loop import Loop
from jaxips.engine.resampling import take
from jaxips.engine.traced.chain import Chain, Columns
from jaxips.engine.traced.devices import AXIS
from jaxips.model import Model
from jaxips.potentials import BasePotential


class ShardedChain(Chain):
    """The chain of this device's states. Numbers per particle go in and come out whole."""

    def whole(self, own: jax.Array) -> jax.Array:
        return lax.all_gather(own, AXIS, tiled=True)

    def own(self, whole: jax.Array) -> jax.Array:
        """This device's stretch of an array (N,)."""
        return whole.reshape(-1, self.n_particles)[lax.axis_index(AXIS)]

    def _own_key(self, key: jax.Array) -> jax.Array:
        device = lax.axis_index(AXIS).astype(jnp.uint32)
        # Particles have consecutive keys, so each gets the one it has on a single device.
        words = jax.random.key_data(key).at[1].add(device * self.n_particles)
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))

    def start(self, key: jax.Array) -> Columns:
        return super().start(self._own_key(key))

    def move(self, key: jax.Array, states: Columns, t: jax.Array) -> Columns:
        return super().move(self._own_key(key), states, t)

    def move_by(self, uniforms: list[jax.Array], states: Columns, t: jax.Array) -> Columns:
        return super().move_by(list(map(self.own, uniforms)), states, t)

    def scores(self, states: Columns, t: jax.Array) -> jax.Array:
        return self.whole(super().scores(states, t))

    def potentials(
        self,
        potential: BasePotential,
        parents: Columns,
        states: Columns,
        scores: jax.Array,
        t: jax.Array,
    ) -> jax.Array:
        return self.whole(super().potentials(potential, parents, states, self.own(scores), t))

    def holds_scores(self, states: Columns, t: jax.Array) -> bool:
        return False  # Most lie on other devices.

    def has_nan(self, states: Columns) -> jax.Array:
        return self.whole(super().has_nan(states))


class ShardedLoop(Loop):
    """The loop, where cloning may take a state from another device."""

    chain: ShardedChain

    def _make_chain(self, model: Model, template: Any) -> Chain:
        n_particles, n_devices = self.settings.n_particles, lax.axis_size(AXIS)
        if n_particles % n_devices:
            raise ValueError(
                f"n_particles={n_particles} cannot be shared evenly by the {n_devices} devices of "
                f"mesh. Use a multiple, such as {n_particles + -n_particles % n_devices}."
            )
        return ShardedChain(model, template, n_particles // n_devices)

    def _clone(self, states: Columns, chosen: jax.Array) -> Columns:
        """Hand the states from neighbour to neighbour, only as far as some child needs them.

        Parents come in order, so that is seldom beyond the next device. No device ever holds
        more than one other's states, as it would after an `all_gather`.
        """
        size, n_devices = self.chain.n_particles, lax.axis_size(AXIS)
        distances = chosen // size - jnp.arange(chosen.size, dtype=chosen.dtype) // size
        distance, rows = self.chain.own(distances), self.chain.own(chosen) % size
        clones = take(states, rows)  # Right where the distance is zero.
        for way in (1, -1):
            ring = [(i, (i - way) % n_devices) for i in range(n_devices)]

            def hand_on(k: jax.Array, held: Any, way: int = way, ring: Any = ring) -> Any:
                visitors = lax.ppermute(held[0], AXIS, ring)
                due = distance == way * (k + 1)
                merge = lambda new, old: jnp.where(due.reshape(-1, *[1] * (old.ndim - 1)), new, old)
                return visitors, jax.tree.map(merge, take(visitors, rows), held[1])

            reach = (way * distances).max()
            clones = lax.fori_loop(jnp.int32(0), reach, hand_on, (states, clones))[1]
        return clones

    def _tick(self, t: jax.Array) -> None:
        tick = super()._tick
        lax.cond(lax.axis_index(AXIS) == 0, lambda: tick(t), lambda: None)
