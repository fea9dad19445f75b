"""Feedback as a law for z, and its fit to weighted paths by a multinomial regression."""

import dataclasses
import functools
import importlib
import math

import numpy as np
import scipy
from scipy import special
from threadpoolctl import ThreadpoolController

from jaxips.methods.steering.mixture import Mixture
from jaxips.methods.steering.shrink import effective
from jaxips.potentials.feedback import CHANCES, N_SHAPES, Feedback, cells, terms
from jaxips.potentials.steering import Draws, SteeringPlan, width

_MOST_SAMPLES, _SAMPLES_FOR_CURVATURE = 6000, 1200  # Steps of paths, in a fit.
_NEWTON_STEPS = 4
_STEP_LENGTHS = 0.4 ** np.arange(4)
_ROUGHNESS = np.array([1, 2, 2, *range(1, N_SHAPES - 2)]) ** 2.0  # Each shape's first precision.
_LOOSEST, _FIRST, _TIGHTEST = 0.05, 1.0, 1e4  # The precision of the gains of one term.
_FIRST_OF_A_CUBIC = 10.0  # They only correct a fit that already reaches the event.
_MORE_FOR_CUBICS = 2.5  # Times the samples.


@functools.cache
def _thread_pools() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # It has a BLAS of its own, which must be found too.
    return ThreadpoolController()


def _courses(n_steps: int) -> np.ndarray:
    """The functions of time (steps, 3) that each gain is a sum of. The last steps are special."""
    left = np.arange(n_steps, 0, -1.0)
    basis = np.linalg.qr(np.column_stack([left**0, left, left**-0.5]))[0]
    return (basis * math.sqrt(n_steps)).astype(np.float32)


def _first_precisions(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.tile(_ROUGHNESS, (len(theta), 1)), np.full(theta[:, 0].shape, _FIRST)


@dataclasses.dataclass(frozen=True)
class Policy:
    """A feedback, and what the next fit starts from."""

    draws: Draws
    centres: np.ndarray
    scales: np.ndarray
    theta: np.ndarray  # (numbers, shapes, courses × terms)
    # A gain's precision is that of its shape times that of its term. Both are learned, and shut off
    # what the paths do not show.
    roughness: np.ndarray  # (numbers, shapes)
    precisions: np.ndarray  # (numbers, courses × terms)

    @classmethod
    def idle(cls, draws: Draws, n_inputs: int) -> "Policy":
        """The one that leaves the model as it is."""
        zeros = np.zeros((draws.n_steps, n_inputs), np.float32)
        theta = np.zeros((width(draws.step), N_SHAPES, 3 * (1 + 2 * n_inputs)), np.float32)
        return cls(draws, zeros, zeros + 1, theta, *_first_precisions(theta))

    @property
    def feedback(self) -> Feedback:
        """The tables that the engine reads."""
        theta = self.theta.reshape(*self.theta.shape[:2], 3, -1)
        gains = np.einsum("tc,nscf->tnsf", _courses(self.draws.n_steps), theta)
        return Feedback(self.centres, self.scales, gains)

    @classmethod
    def thawed(cls, draws: Draws, feedback: Feedback) -> "Policy":
        """The policy that these tables came from."""
        centres, scales, gains = map(np.asarray, feedback)
        theta = np.einsum("tc,tnsf->nscf", _courses(draws.n_steps), gains) / draws.n_steps
        theta = theta.reshape(*theta.shape[:2], -1)
        return cls(draws, centres, scales, theta, *_first_precisions(theta))

    @property
    def _n_terms(self) -> int:
        return self.theta.shape[-1] // 3

    @property
    def is_cubic(self) -> bool:
        """Whether the pushes may depend on cubics of the inputs."""
        return self._n_terms > 1 + 2 * self.centres.shape[1]

    def with_cubics(self) -> "Policy":
        """The same pushes, which later fits can bend by cubics of the inputs."""

        def padded(x: np.ndarray, value: float) -> np.ndarray:
            x = x.reshape(*x.shape[:-1], 3, -1)
            more = np.full((*x.shape[:-1], self.centres.shape[1] ** 2), value, x.dtype)
            return np.concatenate([x, more], -1).reshape(*x.shape[:-2], -1)

        precisions = padded(self.precisions, _FIRST_OF_A_CUBIC)
        return dataclasses.replace(self, theta=padded(self.theta, 0), precisions=precisions)

    def scaled(self, factor: float) -> "Policy":
        """The same pushes, so many times as strong."""
        return dataclasses.replace(self, theta=factor * self.theta)

    def frozen(self, draws: Draws, variance: float, model_steps: int) -> SteeringPlan:
        """The plan that the engine follows."""
        plain = Mixture.unshifted(draws)
        plan = plain.frozen(draws, variance, model_steps)
        return dataclasses.replace(plan, _feedback=tuple(self.feedback))

    def fitted(
        self, z: np.ndarray, inputs: np.ndarray, log_weights: np.ndarray, rng: np.random.Generator
    ) -> "Policy":
        """The one under which these weighted paths are likeliest."""
        # The matrices are small, and the idle threads of NumPy, SciPy and XLA spin on each other.
        with _thread_pools().limit(limits=1, user_api="blas"):
            return self._fitted(z, inputs, log_weights, rng)

    def _fitted(
        self, z: np.ndarray, inputs: np.ndarray, log_weights: np.ndarray, rng: np.random.Generator
    ) -> "Policy":
        weights, n_steps = special.softmax(log_weights), self.draws.n_steps
        centres = np.tensordot(weights, inputs, 1)
        scales = np.sqrt(np.tensordot(weights, (inputs - centres) ** 2, 1))
        scales = np.where(scales > 1e-5 * np.abs(centres) + 1e-30, scales, np.inf)
        centres, scales = centres.astype(np.float32), scales.astype(np.float32)

        # The light paths give only some of their steps.
        most = _MOST_SAMPLES * (_MORE_FOR_CUBICS if self.is_cubic else 1)
        chances = np.minimum(weights * most / n_steps, 1)
        paths, times = np.nonzero(rng.random((len(z), n_steps)) < chances[:, None])
        counts = (weights / np.maximum(chances, 1e-300))[paths]
        counts = (counts / counts.sum() * n_steps * effective(weights)).astype(np.float32)
        counts *= min(effective(counts) / counts.sum(), 1)
        x = terms(inputs[paths, times], centres[times], scales[times], self._n_terms, np)
        x = (_courses(n_steps)[times, :, None] * x[:, None]).reshape(len(x), -1)
        found = np.searchsorted(cells()[0], self.draws.split(z)[1][paths, times]).T
        curvature = _Curvature(x, counts)
        fits = [
            _regress(x, counts, curvature, *own)
            for own in zip(found, self.theta, self.roughness, self.precisions, strict=True)
        ]
        return Policy(self.draws, centres, scales, *map(np.stack, zip(*fits, strict=True)))


def _pairs(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The product of each pair of rows, once; and which of those stands for rows i and j."""
    first, second = np.triu_indices(len(columns))
    places = np.zeros((len(columns), len(columns)), int)
    places[first, second] = places[second, first] = np.arange(len(first))
    return columns[first] * columns[second], places


class _Curvature:
    """The second derivatives of a misfit in the gains, from some of the samples."""

    def __init__(self, x: np.ndarray, counts: np.ndarray) -> None:
        self._some = some = slice(None, None, -(-len(x) // _SAMPLES_FOR_CURVATURE))
        self._counts = counts[some] * (counts.sum() / counts[some].sum())
        self._of_terms, self._term_places = _pairs(np.ascontiguousarray(x[some].T))
        self._of_shapes, self._shape_places = _pairs(cells()[1].T.astype(np.float32))

    def __call__(self, chances: np.ndarray, means: np.ndarray) -> np.ndarray:
        """For these `chances` of the cells, and `means` of the shapes, at each sample."""
        spread = self._of_shapes @ chances[:, self._some] - _pairs(means[:, self._some])[0]
        blocks = ((spread * self._counts) @ self._of_terms.T)[:, self._term_places]
        size = len(means) * len(self._term_places)
        return blocks[self._shape_places].transpose(0, 2, 1, 3).reshape(size, size)


def _regress(
    x: np.ndarray,
    counts: np.ndarray,
    curvature: _Curvature,
    found: np.ndarray,
    theta: np.ndarray,
    roughness: np.ndarray,
    precisions: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The gains for one number, whose draws fell in the cells `found`, and their precisions.

    Those follow MacKay's rule: the gains of a term are as free as the evidence for them.
    """
    shapes, log_chances = cells()[1].astype(np.float32), np.log(CHANCES).astype(np.float32)
    seen = (shapes[found] * counts[:, None]).T @ x
    prior = lambda: np.outer(roughness, precisions)

    def misfit(theta: np.ndarray) -> tuple[float, np.ndarray]:
        logs = shapes @ (theta @ x.T) + log_chances[:, None]
        top = logs.max(0)
        chances = np.exp(np.maximum(logs - top, -30))
        totals = chances.sum(0)
        return float(counts @ (top + np.log(totals)) - (seen * theta).sum()), chances / totals

    penalty = lambda theta: (prior() * theta**2).sum() / 2
    (value, chances), (n, d) = misfit(theta), theta.shape
    for _ in range(_NEWTON_STEPS):
        means = shapes.T @ chances
        matrix = curvature(chances, means)
        damping = 1e-4 * matrix.diagonal().max()  # Against the rounding of float32.
        matrix[np.diag_indices(n * d)] += prior().ravel() + damping
        root, failed = scipy.linalg.lapack.spotrf(matrix.T, lower=True, overwrite_a=True)
        if failed:
            break
        inverse = scipy.linalg.lapack.strtri(root, lower=True, overwrite_c=True)[0]  # Of the root.
        gradient = ((means * counts) @ x - seen + prior() * theta).astype(np.float32)
        direction = (inverse @ gradient.ravel() @ inverse).reshape(n, d)
        for length in _STEP_LENGTHS.tolist():
            tried = misfit(theta - length * direction)
            if tried[0] + penalty(theta - length * direction) < value + penalty(theta):
                theta, (value, chances) = theta - length * direction, tried
                break
        variances = np.einsum("ij,ij->j", inverse, inverse).reshape(n, d)
        known = np.maximum(1 - (prior() + damping) * variances, 0)
        precisions = _towards(precisions, known.sum(0), roughness @ theta**2, _LOOSEST, _TIGHTEST)
        roughness = _towards(roughness, known.sum(1), theta**2 @ precisions, 1, _TIGHTEST / 10)
    return theta, roughness, precisions


def _towards(
    old: np.ndarray, known: np.ndarray, squares: np.ndarray, least: float, most: float
) -> np.ndarray:
    wanted = (known + 1e-3) / (squares + 1e-9)
    return np.clip(np.clip(wanted, old / 30, old * 3), least, most)
