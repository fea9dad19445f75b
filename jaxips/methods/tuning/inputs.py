"""Which numbers U is a function of, as a crude pilot shows them."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxips.methods.event import Event
from jaxips.methods.tuning import forecast
from jaxips.methods.tuning.pilots import Pilots
from jaxips.potentials.tuned import (
    MOST_INPUTS,
    MOST_INPUTS_FOR_PRODUCTS,
    N_BENDS,
    TunedPotential,
    terms,
    warp,
)
from jaxips.results.run import Run, history_of

_SKEWED = 2  # That of an exponential law. A positive input beyond it may be a product.
_LOG_HELPS_BY = 3  # The factor by which the logarithm must then cut the skewness.
_MOSTLY = 0.9  # A final score that this share of particles has is a tie.
_TIED_SAMPLE = 32


@dataclasses.dataclass(frozen=True)
class Inputs:
    """The score comes first; then a forecast and a mark of the tie, if any; then readings."""

    columns: tuple[int, ...]
    logs: tuple[int, ...]  # Among the score and the columns.
    absorbing: bool  # A running maximum: a particle that has hit stays a hit.
    forecast: np.ndarray | None = None  # Its weights at each recorded time.
    tie: float | None = None  # A final score that nearly all have, such as that of the dead.
    tied: tuple[np.ndarray, ...] = ()  # At each recorded time, some inputs with that score.

    @property
    def n_leading(self) -> int:
        """How many inputs come before the readings."""
        return 1 + (self.forecast is not None) + (self.tie is not None)

    @property
    def count(self) -> int:
        """How many inputs there are."""
        return self.n_leading + len(self.columns)

    def of(self, records: dict[str, np.ndarray], row: Any, index: Any) -> np.ndarray:
        """The inputs of some particles at one recorded time, (particles, inputs)."""
        seen, score = records["readings"][row][index], records["score"][row][index]
        lead = seen[:, 0] if self.absorbing else score
        plain = warp(np.column_stack([lead, seen[:, list(self.columns)]]), self.logs, np)
        derived = [] if self.forecast is None else [forecast.apply(self.forecast[row], seen)]
        derived += [] if self.tie is None else [score == self.tie]
        return np.column_stack([plain[:, :1], *derived, plain[:, 1:]]).astype(plain.dtype)

    def terms(self, z: np.ndarray, bends: np.ndarray) -> np.ndarray:
        """The terms of U, along the first axis, for standardised inputs along that axis."""
        return np.concatenate(terms(z, bends, True, self.forecast is not None, np))

    def potential(self, pilots: Pilots, event: Event, kind: int, **tables: Any) -> TunedPotential:
        """The potential with these tables, each of which has a row for each knot.

        All the potentials of a tuning have one structure, so their pilots share one program.
        """
        every_time = np.arange(pilots.model.n_steps)

        def spread(rows: np.ndarray, times: np.ndarray = pilots.knots) -> np.ndarray:
            return np.apply_along_axis(lambda x: np.interp(every_time, times, x), 0, rows)

        return TunedPotential(
            **{f"_{name}": spread(rows) for name, rows in tables.items()},
            _selections=np.ones(len(every_time), bool),
            _settled_at=np.float64(self.settled_at(event)),
            _kind=np.int32(kind),
            variance=np.float64(np.nan),
            model_steps=np.float64(pilots.steps),
            _columns=self.columns,
            _logs=self.logs,
            _absorbing=self.absorbing,
            _curved=True,
            features=pilots.features,
            _forecast=None if self.forecast is None else spread(self.forecast, pilots.times),
            _tie=None if self.tie is None else np.float64(self.tie),
            _sure=np.float64(sure_score(event)),
        )

    def line(
        self, pilots: Pilots, event: Event, kind: int, which: int, zero: float, unit: float
    ) -> TunedPotential:
        """The potential U = (one input − `zero`) / `unit`, at every time."""
        center, scale = np.zeros(self.count), np.ones(self.count)
        coefficients = 0 * self.terms(center, np.zeros(N_BENDS))
        center[which], scale[which], coefficients[which] = zero, abs(unit), np.sign(unit)
        row = {"center": center, "scale": scale, "coefficients": coefficients}
        row |= {"bends": np.zeros(N_BENDS), "offset": np.zeros(()), "cap": np.full((), 1e30)}
        row["floor"] = np.append(np.zeros(self.count), -1e30)
        tables = {name: np.stack([x] * len(pilots.knots)) for name, x in row.items()}
        return self.potential(pilots, event, kind, **tables)

    def settled_at(self, event: Event) -> float:
        """The running maximum at which a particle is sure to hit."""
        return event.above - (event.slack or 0)

    def settled(self, scores: np.ndarray, event: Event) -> np.ndarray:
        """Which particles are taken to be sure to hit, so that U is fixed for them."""
        sure = scores == sure_score(event)
        return sure | (scores >= self.settled_at(event)) if self.absorbing else sure


def sure_score(event: Event) -> float:
    """The infinite score that is a hit, as that of a failed particle may be; NaN if neither is."""
    if event.below == math.inf:
        return math.inf
    return -math.inf if event.above == -math.inf else math.nan


def _skewness(x: np.ndarray) -> np.ndarray:
    gaps = x - x.mean(0)
    return (gaps**2 * gaps).mean(0) / np.maximum(gaps.std(0) ** 3, 1e-300)


def plain_inputs(crude: Run, event: Event, costly: bool) -> Inputs:
    """Drop readings that repeat the score, and take the logarithm of multiplicative ones."""
    records = jax.tree.map(np.asarray, history_of(crude).records)
    absorbing = "absorbing" in records and event.above > -np.inf
    everything = Inputs(tuple(range(records["readings"].shape[-1])), (), absorbing)
    rows = np.unique(np.linspace(0, len(records["score"]) - 1, 5).astype(int))
    samples = [everything.of(records, row, slice(4096)).astype(float) for row in rows]
    samples = [x[np.isfinite(x[:, 0])] if np.isfinite(x[:, 0]).any() else x for x in samples]
    x = np.nan_to_num(np.concatenate(samples), nan=0, posinf=0, neginf=0)
    z = (x - x.mean(0)) / np.maximum(x.std(0), 1e-300)
    is_new = np.abs((z * z[:, :1]).mean(0)) < 1 - 1e-6
    if costly:  # The readings of an external state are padded with zeros.
        is_new &= x.any(0)
    kept = [0, *(1 + np.flatnonzero(is_new[1:]))]
    final = np.nan_to_num(samples[-1][:, kept], nan=0, posinf=0, neginf=0)
    raw, logged = _skewness(final), _skewness(np.log(np.maximum(final, 1e-300)))
    multiplicative = (
        (x[:, kept] > 0).all(0) & (raw > _SKEWED) & (np.abs(logged) < raw / _LOG_HELPS_BY)
    )
    logs = tuple(np.flatnonzero(multiplicative).tolist())
    return Inputs(tuple(int(i) - 1 for i in kept[1:]), logs, absorbing)


def choose_inputs(crude: Run, event: Event, costly: bool) -> Inputs:
    """The plain inputs, with a forecast for a large state and a mark for a tie."""
    inputs, history = plain_inputs(crude, event, costly), jax.device_get(history_of(crude))
    if inputs.count > MOST_INPUTS_FOR_PRODUCTS:
        inputs = dataclasses.replace(inputs, forecast=forecast.learn(history, inputs.absorbing))
    if len(inputs.columns) > MOST_INPUTS:
        inputs = dataclasses.replace(inputs, columns=(), logs=(0,) if 0 in inputs.logs else ())
    scores = history.records["score"]
    values, counts = np.unique(scores[-1], return_counts=True)
    if counts.max() < _MOSTLY * counts.sum():
        return inputs
    inputs = dataclasses.replace(inputs, tie=float(values[counts.argmax()]))
    chosen = [np.flatnonzero(row == inputs.tie)[:_TIED_SAMPLE] for row in scores]
    tied = tuple(inputs.of(history.records, *where) for where in enumerate(chosen))
    return dataclasses.replace(inputs, tied=tied)
