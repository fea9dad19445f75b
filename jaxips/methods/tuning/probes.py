"""Getting off a plateau. When final scores tie, no particle shows the way, so each is tried."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

from jaxips.methods.event import Event
from jaxips.methods.tuning.digest import Generation, digest
from jaxips.methods.tuning.inputs import Inputs
from jaxips.methods.tuning.pilots import Pilots
from jaxips.potentials.tuned import LINEAR, TunedPotential
from jaxips.results.run import Run, history_of

_TIED = 1 / 3  # The share of particles that makes a plateau.
_FEWEST_OFF = 5  # Particles that must get past a plateau to show the way.
_DECISIVE = 200.0  # A gap in U that outweighs any probability within reach.
_PUSHES = (3.0, 6.0)  # In standard deviations. The stronger would overshoot a near edge.
MOST_PUSHED = 16  # Inputs. To try only some of more could find one way and hide another.


def plateau(run: Run, event: Event) -> float | None:
    """The distance from the event at which the best particles are stuck together, if they are."""
    distances = np.sort(event.distance(np.asarray(run.scores)))
    level = distances[_FEWEST_OFF - 1]
    return float(level) if level > 0 and np.mean(distances == level) >= _TIED else None


def _rounds(
    crude: Run, event: Event, inputs: Inputs, pilots: Pilots
) -> Iterator[list[TunedPotential]]:
    """Groups of potentials, each to be tried whole, from the gentlest to the strongest."""
    records = jax.tree.map(np.asarray, history_of(crude).records)
    x = np.stack([inputs.of(records, row, slice(2048)) for row in range(len(pilots.times) - 1)])
    x = np.ma.masked_invalid(x.astype(float))
    low, high = x.min((0, 1)).filled(0), x.max((0, 1)).filled(0)
    mean, spread = x.mean((0, 1)).filled(0), x.std(1).max(0).filled(0)
    two_valued = ((x == low) | (x == high)).filled(True).all((0, 1))
    line = lambda *where: inputs.line(pilots, event, LINEAR, *where)

    # First keep whatever has not yet fallen into the tie, as the living have not.
    mark = inputs.n_leading - 1
    if inputs.tie is not None and spread[mark] > 0:
        yield [line(mark, 0, -1 / _DECISIVE)]
    varying = np.flatnonzero(spread > 1e-6 * np.abs(mean))
    if len(varying) > MOST_PUSHED:
        return
    yield [
        line(i, low[i], sign * (high[i] - low[i]) / _DECISIVE)
        for i in varying[two_valued[varying]]
        for sign in (1, -1)
    ]
    for push in _PUSHES:
        pushed = varying[~two_valued[varying]]
        yield [line(i, mean[i], sign * spread[i] / push) for i in pushed for sign in (1, -1)]


def explore(
    crude: Run, event: Event, level: float, inputs: Inputs, pilots: Pilots
) -> tuple[Event, list[Generation]]:
    """The event of getting nearer than `level`, and each pilot that did. There may be none."""
    slack = float(np.nextafter(level, 0))
    past = dataclasses.replace(event, slack=slack)
    for potentials in _rounds(crude, past, inputs, pilots):
        if len(potentials) >= pilots.affordable():
            break
        found, n_past = [], 0
        for potential in potentials:
            run = pilots.run(potential)
            if n_hits := int(past.hits(np.asarray(run.scores)).sum()):
                found.append(Generation(digests=digest(run, past, inputs, pilots)))
                found[-1].evidence.add(run, past)
                n_past += n_hits
        if n_past >= _FEWEST_OFF:
            return past, found
    return past, []
