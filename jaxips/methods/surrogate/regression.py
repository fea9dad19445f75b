"""The stand-in: a Gaussian process for how deep in the event a path's score lies.

Its kernel is a linear and a square trend, and Matérn's 5/2 and 1/2 with a length for each axis.
It is fitted to asinh of the depth, and may miss a point in proportion to that, since only the sign
matters. So it can cross a kink or a jump far from the event's edge, with no loss near it.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

# The logs of the parameters, each with the centre and the spread of its prior, and its bounds.
_PRIORS = np.array([
    (-3.0, 4.0, -16.0, 8.0),  # The variance of the linear trend,
    (-8.0, 4.0, -24.0, 4.0),  # of the square one,
    (0.0, 4.0, -12.0, 10.0),  # of the smooth part,
    (-5.0, 4.0, -16.0, 6.0),  # of the rough one,
    (-12.0, 4.0, -14.0, 0.0),  # and of the noise.
    (-8.0, 4.0, -14.0, -2.0),  # That of the noise, over the square of the value.
    (0.0, 1.5, -2.5, 4.0),  # The depth at which asinh bends, over the median size of a depth.
    (1.0, 1.5, -2.0, 6.0),  # The length of each axis.
])  # fmt: skip
_OWN = len(_PRIORS) - 1  # The parameters before the lengths.
# Distances are also measured along a few free directions, for a kink that lies along no axis.
_MOST_SLANTS, _SLANT, _SLANT_UNIT = 3, (0.0, 3.0, -100.0, 100.0), 0.1
_LEVEL = 10.0  # The variance of the constant.
_FIRST_STEPS, _LATER_STEPS = 40, 15  # Of the optimiser; and where it goes on from the last fit.
_FEW_POINTS = 100  # Their fit begins afresh too.
_AT_ONCE = 2**15  # Entries of a kernel, so that they stay in the cache.


class Guess(NamedTuple):
    """The stand-in's law of the depth at some points."""

    mean: np.ndarray
    spread: np.ndarray


def _distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    squares = (a**2).sum(1)[:, None] + (b**2).sum(1) - 2 * a @ b.T
    return np.asarray(np.sqrt(np.maximum(squares, 0)))


def _materns(r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The smooth correlation, and the rough one."""
    decay = np.exp(-np.minimum(r, 60))  # Smaller numbers would slow the products.
    return (1 + r * (1 + r / 3)) * decay, decay


def _slopes(r: np.ndarray, decay: np.ndarray, smooth: float, rough: float) -> np.ndarray:
    """Minus the kernel's slope in r² / 2."""
    return np.asarray(decay * (smooth * (1 + r) / 3 + rough * r / (r * r + 1e-10)))


def _bent(depths: np.ndarray, bend: float) -> np.ndarray:
    return np.asarray(bend * np.arcsinh(depths / bend))


def _priors(size: int) -> np.ndarray:
    own = _PRIORS[np.minimum(np.arange(_OWN + size), _OWN)]
    return np.vstack([own, np.tile(_SLANT, (size * min(size - 1, _MOST_SLANTS), 1))])


def _axes(parameters: np.ndarray, size: int) -> np.ndarray:
    """The matrix that takes z to where distances are measured."""
    lengths, slants = np.split(parameters[_OWN:], [size])
    return np.hstack([np.diag(np.exp(-lengths)), _SLANT_UNIT * slants.reshape(size, -1)])


def _loss(logs: np.ndarray, z: np.ndarray, depths: np.ndarray) -> tuple[float, np.ndarray]:
    """Minus the log posterior of the parameters, and its gradient."""
    linear, square, smooth, rough, noise, relative, bend = np.exp(logs[:_OWN])
    x, y, radii = z @ _axes(logs, size := z.shape[1]), _bent(depths, bend), np.hypot(depths, bend)
    np.fill_diagonal(r := _distances(x, x), 0)
    near, decay = _materns(r)
    parts = linear * z @ z.T, square * z**2 @ z.T**2, smooth * near, rough * decay
    root, failed = scipy.linalg.lapack.dpotrf(
        _LEVEL + sum(parts) + np.diag(noise + relative * y**2)
    )
    if failed:
        return math.inf, np.zeros(len(logs))
    inverse = scipy.linalg.lapack.dpotri(root)[0]
    inverse += np.triu(inverse, 1).T
    weights = inverse @ y
    pull = (inverse - np.outer(weights, weights)) / 2  # The slope in the kernel.
    own, along = np.diag(pull), pull * _slopes(r, decay, smooth, rough)
    by_bend = (weights + 2 * relative * own * y) @ (y - bend * depths / radii)
    by_x = 2 * (along @ x - along.sum(1)[:, None] * x)
    gradient = np.hstack([
        [np.vdot(pull, part) for part in parts],
        [noise * own.sum(), relative * own @ y**2, by_bend - ((depths / radii) ** 2).sum()],
        -(by_x * x).sum(0)[:size],
        _SLANT_UNIT * (z.T @ by_x[:, size:]).ravel(),
    ])  # fmt: skip
    centres, spreads = _priors(z.shape[1])[:, :2].T
    off = (logs - centres) / spreads
    loss = y @ weights / 2 + np.log(np.diag(root)).sum() + np.log(radii / bend).sum()
    return loss + off @ off / 2, gradient + off / spreads


def _fitted(z: np.ndarray, depths: np.ndarray, last: np.ndarray | None) -> np.ndarray:
    """The logs of the parameters."""
    priors = _priors(z.shape[1])

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _loss(logs, z, depths)
        return min(value / len(z), 1e12), gradient / len(z)

    # A fit of a few points can set a part so small that no slope leads back from there.
    starts = [priors[:, 0]] if last is None else [priors[:, 0], last]
    stir = 0.2 * np.sin(np.arange(len(priors)) ** 2) * (np.arange(len(priors)) >= _OWN + z.shape[1])
    starts = [np.where(abs(x) < 0.02, x + stir, x) for x in starts]
    steps = _FIRST_STEPS if len(z) < _FEW_POINTS or last is None else _LATER_STEPS
    options = {"method": "L-BFGS-B", "bounds": priors[:, 2:], "options": {"maxfun": steps}}
    fits = [
        scipy.optimize.minimize(loss, x, jac=True, **options)
        for x in starts[steps < _FIRST_STEPS :]
    ]
    best = min(fits, key=lambda fit: fit.fun)
    return np.asarray(best.x if best.fun < 1e12 else _fitted(z, depths, None))


class StandIn:
    """Fitted to the `depths` of the points `z`, from the parameters of the `last` if given.

    Its spread is widened near the points that it would not have foreseen from the others.
    """

    def __init__(self, z: np.ndarray, depths: np.ndarray, last: "StandIn | None" = None) -> None:
        self._unit: float = last._unit if last else float(np.median(abs(depths))) or 1.0
        self.z, depths = z.astype(float), depths / self._unit
        self.logs: np.ndarray = _fitted(self.z, depths, last.logs if last else None)
        own, self._axes = np.exp(self.logs[:_OWN]), _axes(self.logs, z.shape[1])
        self._linear, self._square, self._smooth, self._rough, self._noise, relative, bend = own
        self._bend, y = bend, _bent(depths, bend)
        kernel = self._kernel(self.z, self.z)[0] + np.diag(2 * self._noise + relative * y**2)
        self._whitener = scipy.linalg.lapack.dtrtri(scipy.linalg.cholesky(kernel))[0]
        self._weights = self._whitener @ (y @ self._whitener)
        self._surprises = self._weights**2 / (self._whitener**2).sum(1)

    def _kernel(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """And the distances."""
        near, decay = _materns(r := _distances(a @ self._axes, b @ self._axes))
        trend = np.hstack([self._linear * a, self._square * a**2]) @ np.hstack([b, b**2]).T
        return _LEVEL + trend + self._smooth * near + self._rough * decay, r

    def _guess(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kernel, r = self._kernel(z, self.z)
        trend = (self._linear * z**2 + self._square * z**4).sum(1)
        prior = _LEVEL + self._smooth + self._rough + trend
        seen, closeness = kernel @ self._whitener, np.square(1 / (r * r + 1e-20))
        widening = np.maximum(closeness @ self._surprises / closeness.sum(1), 1)
        left = np.maximum(prior - np.einsum("ij,ij->i", seen, seen), 0) + self._noise
        return kernel @ self._weights, np.sqrt(widening * left)

    def __call__(self, z: np.ndarray) -> Guess:
        parts = np.array_split(z.astype(float), len(z) * len(self.z) // _AT_ONCE + 1)
        return Guess(*map(np.concatenate, zip(*map(self._guess, parts), strict=True)))

    def depths(self, z: np.ndarray) -> np.ndarray:
        """Its best guess, in the score's own unit."""
        bent = np.clip(self(z).mean / self._bend, -100, 100)
        return np.asarray(self._unit * self._bend * np.sinh(bent))

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """The gradients of the mean."""
        r = _distances(z @ self._axes, self.z @ self._axes)
        pulls = _slopes(r, _materns(r)[1], self._smooth, self._rough) * self._weights
        trend = self._linear * self._weights @ self.z
        trend = trend + 2 * self._square * z * (self._weights @ self.z**2)
        rest = (pulls @ self.z - pulls.sum(1)[:, None] * z) @ self._axes @ self._axes.T
        return np.asarray(trend + rest)

    def covariance(self, z: np.ndarray) -> np.ndarray:
        """That of its errors at these points, before they are widened."""
        seen = self._kernel(z, self.z)[0] @ self._whitener
        return np.asarray(self._kernel(z, z)[0] - seen @ seen.T + self._noise * np.eye(len(z)))
