"""The proof, made on every call, that the program which steering runs is the model.

A few steered paths are followed. At each of their steps:

- every steered draw is also made as the model wrote it, and must be what steering makes of the
  normal number that its key stands for. A sampler that rejects has no such number, so one is found
  by bisection. It must exist, and those of many draws must be standard normal;
- the model's own step must give the state that the steered step gives from those numbers;
- two draws must take the same numbers if they have the same key, and only then.

None of this relies on what `provenance` or `samplers` believe.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxips.engine.cpu import threefry
from jaxips.engine.draws.audit import MOST_BISECTED, Notes, follow, is_bisected, watched
from jaxips.engine.draws.fed import reading_of
from jaxips.engine.draws.feed import Supply
from jaxips.engine.draws.program import Spot
from jaxips.engine.draws.provenance.facts import mix
from jaxips.engine.draws.provenance.ledger import SHARED, varied
from jaxips.model import Model
from jaxips.potentials.steering import Draws, SteeringPlan, draws_of, laws_of

PATHS = 8  # In one call. They come in pairs with one z, so that only their seeds differ.
COST = 4  # Of one of them, in paths: the model's own step, and the steered one in each mode.
_ROUNDING = 1e-3  # In z.
_FEWEST_FOR_A_LAW, _FALSE_ALARM = 64, 1e-8

_MISREAD = "the model draws it otherwise than steering would"
_MISRUN = "steering could not repeat the model's own steps"
_TOO_MANY = "it has too many values"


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
    rows, offspring, edges = [], [], []
    for i, ((site, places, pool), spot, own) in enumerate(zip(supplies, spots, notes, strict=True)):
        codes, taken = _codes(own.keys), _taken(spot, own)
        path, call, turn, key = np.nonzero(taken)
        first, is_fed = np.zeros_like(key), np.full(len(key), site.is_steered)
        edges.append(np.zeros((len(key), 2)))
        if site.is_steered:
            each = site.size // codes.shape[3]
            edges[-1], turn = own.edges[path, call, turn, :, key * each], watched(site)[turn]
            first = site.start + turn * site.size + key * each
            first = first if places is None else places[turn, key * each]
            first = first if site.turns else mix(site.start, turn, key)
            if pool:
                first = site.start + own.rows[taken] * pool.each
                is_fed = own.rows[taken] < pool.n_keys
                edges[-1] = np.where(is_fed[:, None], edges[-1], 0)
        numbers = mix(path, call, i < n_init, first) * is_fed
        rows.append(np.stack(np.broadcast_arrays(codes[taken], numbers, i)))
        for child in range(2 * spot.splits):
            words = threefry.cipher(own.keys[taken][:, 0], own.keys[taken][:, 1], np.uint32(child))
            offspring.append((i, _codes(np.stack(words, -1))))
    codes, numbers, sites = np.concatenate(rows, 1)
    clash = np.isin(codes, varied(codes, numbers))
    clash |= np.isin(numbers, varied(numbers, codes)) & (numbers != 0)
    # Draws that take one number must have keys that stand for one number.
    (low, high), groups = np.concatenate(edges).T, np.unique(numbers, return_inverse=True)[1]
    highest = np.full(len(low), -np.inf)
    np.maximum.at(highest, groups, low)
    clash |= np.isin(numbers, numbers[highest[groups] > high + _ROUNDING])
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
    times = lambda i: 1 if i < len(draws.init) else min(draws.n_steps, MOST_BISECTED)
    fewest = min((times(i) * supplies[i].site.size for i in rejecting), default=math.inf)
    n_calls = max(math.ceil(_FEWEST_FOR_A_LAW / PATHS / fewest), 1)
    seeds = rng.integers(2**32, size=(n_calls, PATHS, 2), dtype=np.uint32)
    parts = jax.device_get([follow(draws, structure, leaves, z, x) for x in seeds])
    notes, strays = jax.tree.map(lambda *xs: np.concatenate(xs), *parts)

    refuted = {i: _MISREAD for i in steered if notes[i].missed.any()}
    declined = {i: _TOO_MANY for i in steered if notes[i].declined.any()}
    for i in (i for i in rejecting if i not in declined):
        taken, edges = _taken(reading.spots[i], notes[i]), np.moveaxis(notes[i].edges, 3, -1)
        if i >= len(draws.init):
            taken &= is_bisected(np.arange(draws.n_steps), draws.n_steps)[:, None, None]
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
