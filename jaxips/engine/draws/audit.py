"""Following steered paths, with each draw and each step also made as the model wrote it."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxips.engine.cpu.compiling import Compiled
from jaxips.engine.draws import tails
from jaxips.engine.draws.fed import Fed, key_at, reading_of
from jaxips.engine.draws.feed import Draw, Feed, Supply
from jaxips.engine.draws.precision import Precision
from jaxips.engine.draws.program import Spot
from jaxips.engine.draws.samplers import Sampler
from jaxips.engine.traced.template import is_key
from jaxips.potentials.steering import Draws, Site

_STEERED, _RECOVERED, _NUDGED = range(3)  # The modes. The last shows how a step magnifies rounding.
_NUDGE, _ROUNDING = 1e-3, 1e-4  # In z; and relative.
_WATCHED, _WATCHED_IF_ENDLESS = 256, 32  # The turns at each end of a scan; and of another loop.
_FARTHEST, _HALVINGS, MOST_BISECTED = 8.0, 26, 16  # In z; then to 2e-7; at so many times.


class Notes(NamedTuple):
    """What one site did in one call."""

    keys: Any  # uint32 (turns, keys, 2), with zeros for a turn that it did not take.
    edges: Any  # (turns, 2, size): the z between which steering gives what the model drew.
    missed: Any  # Whether steering would have drawn something else.
    declined: Any  # Whether steering had to leave the draw to the model.
    rows: Any = None  # (turns, keys): those of its pool, if it has one.


def watched(site: Site) -> np.ndarray:
    """The turns of a site that are noted."""
    turns = np.arange(site.turns or _WATCHED_IF_ENDLESS)
    return np.union1d(turns[:_WATCHED], turns[-_WATCHED:])


def _is_near(found: Any, wanted: Any, slack: Any) -> Any:
    return (found == wanted) | (abs(found - wanted) <= slack) | (jnp.isnan(found + wanted))


class _Audit(Feed):
    """A feed that makes each steered draw in both ways, and hands on that of its `mode`."""

    def __init__(
        self, supplies: list[Supply], spots: list[Spot], z: jax.Array, mode: Any, bisects: Any
    ) -> None:
        super().__init__(supplies, z, Precision())
        self._mode, self._bisects = mode, bisects
        for i, ((site, _, pool), spot) in enumerate(zip(supplies, spots, strict=True)):
            turns, n_keys = len(watched(site)), sum(key.size for key in spot.keys)
            edges = jnp.zeros((turns, 2, site.size * site.is_steered), z.dtype)
            no = jnp.zeros((), bool)
            rows = pool and jnp.zeros((turns, n_keys), jnp.int32)
            notes = Notes(jnp.zeros((turns, n_keys, 2), jnp.uint32), edges, no, no, rows)
            self.cursors[i] = self.cursors[i]._replace(notes=notes)

    def draw(self, index: int, draw: Draw) -> list[Any]:
        (turn, _, notes), site = self.cursors[index], self.supplies[index].site
        turn = 0 if turn is None else turn
        skipped = site.turns - len(watched(site)) if site.turns else 0
        row = jnp.where(
            turn < _WATCHED + skipped, jnp.where(turn < _WATCHED, turn, 2**30), turn - skipped
        )
        if draw.keys:
            data = [jax.random.key_data(key) for key in draw.keys]
            words = jnp.concatenate(
                [x.reshape(-1, x.shape[-1])[:, np.array([0, -1])] for x in data]
            )
            notes = notes._replace(keys=notes.keys.at[row].set(words, mode="drop"))
        z, results, sampler = self.take(index, draw.keys), draw.as_written(), draw.sampler
        if notes.rows is not None:
            notes = notes._replace(rows=notes.rows.at[row].set(self._rows, mode="drop"))
        if z is not None and sampler:
            apply = jax.vmap(lambda z: sampler.apply(self.precision, z, *draw.parameters))
            z = z.reshape(sampler.shape)
            if sampler.bits:
                drawn, is_right, edges = self._by_bits(sampler, draw, apply, z, results[0])
            else:
                drawn, is_right, edges = self._by_bisection(apply, z, results[0])
            edges = edges.reshape(2, -1).astype(z.dtype)
            notes = notes._replace(edges=notes.edges.at[row].set(edges, mode="drop"))
            if sampler.holds:
                holds = sampler.holds(*draw.parameters)
                drawn, is_right = jnp.where(holds, drawn, results[0]), is_right | ~holds
                notes = notes._replace(declined=notes.declined | ~holds.all())
            results, notes = [drawn], notes._replace(missed=notes.missed | ~is_right.all())
        self.cursors[index] = self.cursors[index]._replace(notes=notes)
        return results

    def _by_bits(self, sampler: Sampler, draw: Draw, apply: Any, z: Any, own: Any) -> Any:
        bits = sampler.bits(draw.keys[0])  # type: ignore[misc]
        info = jnp.finfo(f"float{8 * bits.dtype.itemsize}")
        centred = ((bits >> (info.bits - info.nmant)).astype(info.dtype) + 0.5) * (2 * info.eps) - 1
        mass = sampler.mass(*draw.parameters).astype(info.dtype) if sampler.mass else 1
        blur = 8 * info.eps / mass
        ends = jnp.stack([centred, *jnp.broadcast_arrays(centred - blur, centred + blur)])
        found, low, high = math.sqrt(2) * lax.erf_inv(jnp.clip(ends, -1, 1).astype(info.dtype))
        nudged = found + _NUDGE * jnp.sin(found / _NUDGE)
        chosen = lax.select_n(self._mode, *(x.astype(z.dtype) for x in (z, found, nudged)))
        edges = jnp.clip(jnp.stack([low - _ROUNDING, high + _ROUNDING]), -12, 12).astype(z.dtype)
        drawn = apply(jnp.concatenate([chosen[None], edges]))
        _, low, high = tails.rounded([drawn])[0].astype(float)
        slack = abs(high - low) + _ROUNDING * abs(high)
        is_right = _is_near(own.astype(low.dtype), (low + high) / 2, slack) | jnp.isinf(slack)
        drawn = jax.tree.map(lambda x: x[0], drawn)
        if sampler.mass:  # Far out, JAX's own draw is mostly rounding.
            drawn = jnp.where(self._mode == _STEERED, drawn, own)
        return drawn, is_right, edges

    def _by_bisection(self, apply: Any, z: Any, own: Any) -> Any:
        def halve(_: Any, carry: Any) -> Any:
            low, high, found, _ = carry
            middle = (low + high) / 2
            drawn = apply(jnp.concatenate([z[None], middle]))
            is_beyond = jnp.stack([~(drawn[1] < own), drawn[2] > own])
            low, high = jnp.where(is_beyond, low, middle), jnp.where(is_beyond, middle, high)
            return low, high, jnp.where(is_beyond[0], drawn[1], found), drawn[0]

        far = jnp.full((2, *z.shape), _FARTHEST, z.dtype)
        other = jnp.where(own == 0, 1, 0).astype(own.dtype)
        n = jnp.where(self._bisects, _HALVINGS, 1)
        _, edges, found, drawn = lax.fori_loop(0, n, halve, (-far, far, other, own))
        is_right = found == own
        if jnp.issubdtype(own.dtype, jnp.floating):
            is_right = _is_near(found, own, 10 * _ROUNDING * (1 + abs(own)))
        drawn = jnp.where(self._mode == _STEERED, drawn, own)
        return (
            drawn,
            is_right | ~self._bisects,
            jnp.where(self._bisects, edges, jnp.stack([-far[0], far[0]])),
        )


def _strays(recovered: Any, nudged: Any, real: Any) -> Any:
    """Whether a leaf of the state differs from the model's by more than rounding explains."""
    if is_key(real):
        recovered, nudged, real = map(jax.random.key_data, (recovered, nudged, real))
    dtype = real.dtype if jnp.iscomplexobj(real) else float
    recovered, nudged, real = (x.astype(dtype) for x in (recovered, nudged, real))
    most = lambda x: jnp.nan_to_num(abs(x), posinf=0).max(initial=0)
    return most(recovered - real) > 10 * most(nudged - recovered) + _ROUNDING * most(real)


def _audited(fed: Fed, name: str, sites: Any, z: Any, bisects: Any, *inputs: Any) -> Any:
    """The steered state, the notes of the sites, and whether the recovered state strays."""
    if not sites:
        return fed.as_written(name, *inputs), [], jnp.zeros((), bool)
    (program, structure), supplies = fed.read(name, *inputs), fed.supplies(name, sites)

    def in_mode(mode: jax.Array) -> Any:
        audit = _Audit(supplies, program.spots, z, mode, bisects)
        return program.run(audit, jax.tree.leaves(inputs)), [x.notes for x in audit.cursors]

    leaves, notes = jax.vmap(in_mode)(jnp.arange(3, dtype=jnp.int32))
    real = jax.tree.leaves(fed.as_written(name, *inputs))
    strays = [_strays(x[_RECOVERED], x[_NUDGED], y) for x, y in zip(leaves, real, strict=True)]
    leaves, notes = jax.tree.map(lambda x: x[_STEERED], (leaves, notes))
    return jax.tree.unflatten(structure, leaves), notes, jnp.array(strays, bool).any()


def is_bisected(t: Any, n_steps: int) -> Any:
    """Whether samplers that reject are checked at this time. That is dear, so few are."""
    return (n_steps - 1 - t) % math.ceil(n_steps / MOST_BISECTED) == 0


def _path(fed: Fed, draws: Draws, z: jax.Array, seed: jax.Array) -> Any:
    (first, later), always = draws.split(z), jnp.ones((), bool)

    def step(state: Any, row: Any) -> Any:
        t, z = row
        bisects = is_bisected(t, draws.n_steps)
        state, *noted = _audited(fed, "step", draws.step, z, bisects, key_at(seed, t), state, t)
        return state, noted

    state, *of_init = _audited(fed, "init", draws.init, first, always, key_at(seed, -1))
    state, of_steps = lax.scan(step, state, (jnp.arange(draws.n_steps, dtype=jnp.int32), later))
    reading = reading_of(fed.model)
    alone = tuple(reading.sites[i]._replace(start=-1) for i in reading.of["score"])
    end = state, jnp.int32(draws.n_steps)
    of_score = _audited(fed, "score", alone, z[:0], always, *end)[1]
    of_init, of_score = jax.tree.map(lambda x: x[None], (of_init, of_score))
    return [*of_init[0], *of_steps[0], *of_score], jnp.append(of_init[1], of_steps[1])


@functools.partial(Compiled, n_static=2, rare=True)
def follow(draws: Draws, structure: Any, leaves: Any, z: Any, seeds: Any) -> Any:
    """The notes of each site, (paths, calls, ...); and whether each call strays from the model."""
    fed = Fed(structure.unflatten(leaves), key_at(seeds[0], 0))
    return jax.vmap(functools.partial(_path, fed, draws))(z, seeds)
