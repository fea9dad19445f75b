"""The proof, made on every call, that the program which steering runs is the model.

A few steered paths are followed. At each of their steps:

- every steered draw is also made as the model wrote it, and must be what steering makes of the
  normal number that its key stands for. A sampler that rejects has no such number, so one is found
  by bisection. It must exist, and those of many draws must be standard normal;
- the model's own step must give the state that the steered step gives from those numbers;
- two draws must take the same numbers if they have the same key, and only then.

None of this relies on what `provenance` or `samplers` believe.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special

from jaxips.engine.cpu import threefry
from jaxips.engine.cpu.compiling import Compiled
from jaxips.engine.draws import tails
from jaxips.engine.draws.fed import Fed, key_at, reading_of
from jaxips.engine.draws.feed import Draw, Feed, Supply
from jaxips.engine.draws.precision import Precision
from jaxips.engine.draws.program import Spot
from jaxips.engine.draws.provenance.facts import mix
from jaxips.engine.draws.provenance.ledger import SHARED, varied
from jaxips.engine.draws.samplers import Sampler
from jaxips.engine.traced.template import is_key
from jaxips.model import Model
from jaxips.potentials.steering import Draws, Site, SteeringPlan, draws_of, laws_of

PATHS = 8  # In one call. They come in pairs with one z, so that only their seeds differ.
COST = 4  # Of one of them, in paths: the model's own step, and the steered one in each mode.
_STEERED, _RECOVERED, _NUDGED = range(3)  # The modes. The last shows how a step magnifies rounding.
_NUDGE, _ROUNDING = 1e-3, 1e-4  # In z; and relative.
_WATCHED, _WATCHED_IF_ENDLESS = 256, 32  # The turns at each end of a scan; and of another loop.
_FARTHEST, _HALVINGS, _MOST_BISECTED = 8.0, 26, 16  # In z; then to 2e-7; at so many times.
_FEWEST_FOR_A_LAW, _FALSE_ALARM = 64, 1e-8

_MISREAD = "the model draws it otherwise than steering would"
_MISRUN = "steering could not repeat the model's own steps"
_TOO_MANY = "it has too many values"


class Notes(NamedTuple):
    """What one site did in one call."""

    keys: Any  # uint32 (turns, keys, 2), with zeros for a turn that it did not take.
    edges: Any  # (turns, 2, size): the z between which a sampler that rejects gives what it gave.
    missed: Any  # Whether steering would have drawn something else.
    declined: Any  # Whether steering had to leave the draw to the model.


def _watched(site: Site) -> np.ndarray:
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
        for i, ((site, _), spot) in enumerate(zip(supplies, spots, strict=True)):
            turns, n_keys = len(_watched(site)), sum(key.size for key in spot.keys)
            edges = jnp.zeros((turns, 2, site.size * (site.is_steered and spot.splits)), z.dtype)
            no = jnp.zeros((), bool)
            notes = Notes(jnp.zeros((turns, n_keys, 2), jnp.uint32), edges, no, no)
            self.cursors[i] = self.cursors[i]._replace(notes=notes)

    def draw(self, index: int, draw: Draw) -> list[Any]:
        (turn, _, notes), site = self.cursors[index], self.supplies[index].site
        watched, turn = _watched(site), 0 if turn is None else turn
        skipped = site.turns - len(watched) if site.turns else 0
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
        if z is not None and sampler:
            apply = jax.vmap(lambda z: sampler.apply(self.precision, z, *draw.parameters))
            z = z.reshape(sampler.shape)
            if sampler.bits:
                drawn, is_right = self._by_bits(sampler, draw, apply, z, results[0])
            else:
                drawn, is_right, edges = self._by_bisection(apply, z, results[0])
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
        blur = 8 * info.eps / (sampler.mass(*draw.parameters) if sampler.mass else 1)
        ends = jnp.stack([centred, *jnp.broadcast_arrays(centred - blur, centred + blur)])
        found, low, high = math.sqrt(2) * lax.erf_inv(jnp.clip(ends, -1, 1).astype(info.dtype))
        nudged = found + _NUDGE * jnp.sin(found / _NUDGE)
        chosen = lax.select_n(self._mode, *(x.astype(z.dtype) for x in (z, found, nudged)))
        around = (jnp.clip(x, -12, 12).astype(z.dtype) for x in (low - _ROUNDING, high + _ROUNDING))
        drawn = apply(jnp.stack([chosen, *around]))
        _, low, high = tails.rounded([drawn])[0].astype(jnp.result_type(own, float))
        slack = abs(high - low) + _ROUNDING * abs(high)
        is_right = _is_near(own.astype(low.dtype), (low + high) / 2, slack) | jnp.isinf(slack)
        drawn = jax.tree.map(lambda x: x[0], drawn)
        if sampler.mass:  # Far out, JAX's own draw is mostly rounding.
            drawn = jnp.where(self._mode == _STEERED, drawn, own)
        return drawn, is_right

    def _by_bisection(self, apply: Any, z: Any, own: Any) -> Any:
        def halve(_: Any, carry: Any) -> Any:
            low, high, found, _ = carry
            middle = (low + high) / 2
            drawn = apply(jnp.concatenate([z[None], middle]))
            is_beyond = jnp.stack([~(drawn[1] < own), drawn[2] > own])
            low, high = jnp.where(is_beyond, low, middle), jnp.where(is_beyond, middle, high)
            return low, high, jnp.where(is_beyond[0], drawn[1], found), drawn[0]

        far, other = (
            jnp.full((2, *z.shape), _FARTHEST, z.dtype),
            jnp.where(own == 0, 1, 0).astype(own.dtype),
        )
        n = jnp.where(self._bisects, _HALVINGS, 1)
        _, edges, found, drawn = lax.fori_loop(0, n, halve, (-far, far, other, own))
        is_right = found == own
        if jnp.issubdtype(own.dtype, jnp.floating):
            is_right = _is_near(found, own, 10 * _ROUNDING * (1 + abs(own)))
        drawn = jnp.where(self._mode == _STEERED, drawn, own)
        return drawn, is_right | ~self._bisects, edges.reshape(2, -1)


def _strays(recovered: Any, nudged: Any, real: Any) -> Any:
    """Whether a leaf of the state differs from the model's by more than rounding explains."""
    if is_key(real):
        recovered, nudged, real = map(jax.random.key_data, (recovered, nudged, real))
    recovered, nudged, real = (
        x.astype(jnp.result_type(x, float)) for x in (recovered, nudged, real)
    )
    most = lambda x: jnp.nan_to_num(abs(x), posinf=0).max(initial=0)
    return most(recovered - real) > 10 * most(nudged - recovered) + _ROUNDING * most(real)


def _audited(fed: Fed, name: str, sites: Any, z: Any, bisects: Any, *inputs: Any) -> Any:
    """The steered state, the notes of the sites, and whether the recovered state strays."""
    (program, structure), supplies = fed.read(name, *inputs), fed.supplies(name, sites)

    def in_mode(mode: jax.Array) -> Any:
        audit = _Audit(supplies, program.spots, z, mode, bisects)
        return program.run(audit, jax.tree.leaves(inputs)), [x.notes for x in audit.cursors]

    leaves, notes = jax.vmap(in_mode)(jnp.arange(3, dtype=jnp.int32))
    real = jax.tree.leaves(fed.as_written(name, *inputs))
    strays = [_strays(x[_RECOVERED], x[_NUDGED], y) for x, y in zip(leaves, real, strict=True)]
    leaves, notes = jax.tree.map(lambda x: x[_STEERED], (leaves, notes))
    return jax.tree.unflatten(structure, leaves), notes, jnp.array(strays, bool).any()


def _is_bisected(t: Any, n_steps: int) -> Any:
    return (n_steps - 1 - t) % math.ceil(n_steps / _MOST_BISECTED) == 0


def _path(fed: Fed, draws: Draws, z: jax.Array, seed: jax.Array) -> Any:
    (first, later), always = draws.split(z), jnp.ones((), bool)

    def step(state: Any, row: Any) -> Any:
        t, z = row
        bisects = _is_bisected(t, draws.n_steps)
        state, *noted = _audited(fed, "step", draws.step, z, bisects, key_at(seed, t), state, t)
        return state, noted

    state, *of_init = _audited(fed, "init", draws.init, first, always, key_at(seed, -1))
    state, of_steps = lax.scan(step, state, (jnp.arange(draws.n_steps, dtype=jnp.int32), later))
    reading = reading_of(fed.model)
    alone = tuple(reading.sites[i]._replace(start=-1) for i in reading.of["score"])
    end = state, jnp.int32(draws.n_steps)
    of_score = _audited(fed, "score", alone, z[:0], always, *end)[1] if alone else []
    of_init, of_score = jax.tree.map(lambda x: x[None], (of_init, of_score))
    return [*of_init[0], *of_steps[0], *of_score], jnp.append(of_init[1], of_steps[1])


@functools.partial(Compiled, n_static=2, rare=True)
def _follow(draws: Draws, structure: Any, leaves: Any, z: Any, seeds: Any) -> Any:
    fed = Fed(structure.unflatten(leaves), key_at(seeds[0], 0))
    return jax.vmap(functools.partial(_path, fed, draws))(z, seeds)


def _codes(words: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(words).view(np.int64)[..., 0]


def _taken(spot: Spot, notes: Notes) -> np.ndarray:
    """Which draws (paths, calls, turns, keys) were made. A lane that has ended repeats its last."""
    codes = _codes(notes.keys)
    taken = codes != 0
    if spot.has_lanes:
        for turn in range(1, codes.shape[2]):
            taken[:, :, turn] &= (codes[:, :, :turn] != codes[:, :, turn, None]).all(2)
    return taken


def _is_normal(edges: np.ndarray, rng: np.random.Generator) -> bool:
    """Whether normal numbers could have fallen between these edges, (n, 2)."""
    low, high = special.ndtr(edges.T.astype(float))
    u, n = np.sort(low + (high - low) * rng.random(len(edges))), len(edges)
    gap = np.abs(u - (np.arange(n) + 0.5) / n).max() - 0.5 / n
    squares = (special.ndtri(u) ** 2).sum()
    is_even = 2 * math.exp(-2 * n * gap**2) > _FALSE_ALARM  # Dvoretzky, Kiefer and Wolfowitz.
    return is_even and min(special.chdtr(n, squares), special.chdtrc(n, squares)) > _FALSE_ALARM


def _clashing(
    supplies: list[Supply], spots: list[Spot], notes: list[Notes], n_init: int
) -> set[int]:
    """The sites whose keys belie their numbers."""
    rows, offspring = [], []
    for i, ((site, places), spot, own) in enumerate(zip(supplies, spots, notes, strict=True)):
        codes, taken = _codes(own.keys), _taken(spot, own)
        path, call, turn, key = np.nonzero(taken)
        first = np.zeros_like(key)
        if site.is_steered:
            turn, each = _watched(site)[turn], site.size // codes.shape[3]
            first = site.start + turn * site.size + key * each
            first = first if places is None else places[turn, key * each]
            first = first if site.turns else mix(site.start, turn, key)
        numbers = mix(path, call, i < n_init, first) * site.is_steered
        manner = (spot.manner or 0) * site.is_steered
        rows.append(np.stack(np.broadcast_arrays(codes[taken], numbers, manner, i)))
        for child in range(2 * spot.splits):
            words = threefry.cipher(*own.keys[taken].T, np.uint32(child))
            offspring.append((i, _codes(np.stack(words, -1))))
    codes, numbers, manners, sites = np.concatenate(rows, 1)
    clash = np.isin(codes, varied(codes, mix(numbers, manners)))
    clash |= np.isin(numbers, varied(numbers, codes)) & (numbers != 0)
    found = set(sites[clash].tolist())
    for i, children in offspring:
        if (is_child := np.isin(codes, children)).any():
            found |= {i, *sites[is_child].tolist()}
    return found


class Proof(NamedTuple):
    """What the paths showed."""

    refuted: dict[int, str]  # The sites that must not be steered, and why.
    declined: dict[int, str]  # Those that steering has left to the model on some path.
    paths: int  # The cost.


def prove(model: Model, draws: Draws, z: np.ndarray, rng: np.random.Generator) -> Proof:
    """Follow the paths of the first few z."""
    reading, (leaves, structure) = reading_of(model), jax.tree.flatten(model)
    supplies = reading.supplies("init", draws.init) + reading.supplies("step", draws.step)
    supplies += [Supply(reading.sites[i]._replace(start=-1)) for i in reading.of["score"]]
    steered = [i for i, supply in enumerate(supplies) if supply.site.is_steered]
    if not steered:
        return Proof({}, {}, 0)
    z = z[np.arange(PATHS) // 2 % len(z)].astype(jnp.result_type(float))
    rejecting = [i for i in steered if reading.spots[i].splits]
    times = lambda i: 1 if i < len(draws.init) else min(draws.n_steps, _MOST_BISECTED)
    fewest = min((times(i) * supplies[i].site.size for i in rejecting), default=math.inf)
    n_calls = max(math.ceil(_FEWEST_FOR_A_LAW / PATHS / fewest), 1)
    seeds = rng.integers(2**32, size=(n_calls, PATHS, 2), dtype=np.uint32)
    parts = jax.device_get([_follow(draws, structure, leaves, z, x) for x in seeds])
    notes, strays = jax.tree.map(lambda *xs: np.concatenate(xs), *parts)

    refuted = {i: _MISREAD for i in steered if notes[i].missed.any()}
    declined = {i: _TOO_MANY for i in steered if notes[i].declined.any()}
    for i in (i for i in rejecting if i not in declined):
        taken, edges = _taken(reading.spots[i], notes[i]), np.moveaxis(notes[i].edges, 3, -1)
        if i >= len(draws.init):
            taken &= _is_bisected(np.arange(draws.n_steps), draws.n_steps)[:, None, None]
        distinct = np.unique(_codes(notes[i].keys)[taken], return_index=True)[1]
        edges = edges.reshape(*taken.shape, -1, 2)[taken][distinct].reshape(-1, 2)
        if len(edges) and not _is_normal(edges, rng):
            refuted[i] = _MISREAD
    clashing = _clashing(supplies, reading.spots, notes, len(draws.init))
    refuted |= {i: SHARED for i in steered if i in clashing and i not in refuted}
    if not refuted and (strays.mean(0) > 0.5).any():
        refuted = dict.fromkeys(steered, _MISRUN)
    return Proof(refuted, declined, COST * PATHS * n_calls)


def prove_plan(model: Model, plan: SteeringPlan) -> None:
    """Refuse a plan that was not learned in this call, unless it passes on this model."""
    plan.check(model.n_steps)
    draws, rng = draws_of(plan), np.random.default_rng(0)
    centres = np.asarray(laws_of(plan)[0]).reshape(-1, draws.size)
    z = centres[np.arange(PATHS) % len(centres)] + rng.standard_normal((PATHS, draws.size))
    for index, why in prove(model, draws, z, rng).refuted.items():
        raise ValueError(
            f"This plan steers {draws.named()[index][0]}, which cannot be steered in this model: "
            f"{why}. Tune a plan for this model, which will leave that draw alone."
        )
