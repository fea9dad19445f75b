"""NumPy's samplers of vectors and of orders, as functions of several standard normal numbers.

Each takes a `Source`, the value that NumPy drew, which gives the shape, and then the arguments of
the `Generator` method. It returns None to leave the draw alone. A vector is built a part at a time,
each from its law given those before, and each of those laws is checked like any other.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxips.engine.generator.proof import has_numpys_law
from jaxips.engine.generator.rarer import sampler_of

_MOST_ORDERED = 2**12  # Items. No plan could learn a shift for each of more.

# From a shape, its normal numbers or None. The flag says whether its first axis counts draws that
# are independent, and so may be the rows of a batch.
Source = Callable[[tuple[int, ...], bool], Any]

JOINT: dict[str, Callable[..., Any]] = {}


def _sampler(function: Callable[..., Any]) -> Callable[..., Any]:
    JOINT[function.__name__] = function
    return function


def _part(name: str, z: Any, *args: Any) -> Any:
    """Where a law is not proven, NumPy draws this part from a seed that z gives.

    The parameters depend on the parts before, so it is too late to leave the whole draw alone.
    """
    if has_numpys_law(name, args, {}):
        return sampler_of(name)(z[()], *args)
    rng = np.random.default_rng(np.array(z, float, ndmin=1).ravel().view(np.uint64))
    return getattr(rng, name)(*args, size=np.shape(z))


def _from_the_end(x: np.ndarray) -> np.ndarray:
    """Each sum from an entry to the last, with no difference that would lose digits."""
    return np.cumsum(x[..., ::-1], -1)[..., ::-1]


def _numbers(source: Source, value: np.ndarray) -> Any:
    """One for each part but the last, which is what remains."""
    return source((*value.shape[:-1], value.shape[-1] - 1), value.ndim > 1) if value.size else None


@_sampler
def dirichlet(source: Source, value: Any, alpha: Any, size: Any = None) -> Any:
    """Each part breaks a beta share off what is left."""
    alpha = np.asarray(alpha, float)
    if not alpha.all() or (z := _numbers(source, value)) is None:
        return None
    left, later = np.ones(value.shape[:-1]), _from_the_end(alpha)[1:]
    for i, (a, b) in enumerate(zip(alpha.tolist(), later.tolist(), strict=False)):
        share = _part("beta", z[..., i], a, b)
        kept = np.where(share < 0.5, 1 - share, _part("beta", -z[..., i], b, a))
        value[..., i], left = left * np.where(share < 0.5, share, 1 - kept), left * kept
    value[..., -1] = left
    return value


@_sampler
def multinomial(source: Source, value: Any, n: Any, pvals: Any, size: Any = None) -> Any:
    """Each count is binomial among the trials that are left."""
    if (z := _numbers(source, value)) is None:
        return None
    chances, left = np.array(pvals, float), value.sum(-1)
    # As in NumPy, the last has whatever the others leave. What rounding alone explains is kept.
    gap = 1 - chances.sum(-1)
    chances[..., -1] = np.maximum(chances[..., -1] + gap * (abs(gap) > 1e-14), 0)
    totals = _from_the_end(chances)
    shares = np.divide(chances, totals, out=np.zeros_like(chances), where=totals > 0)
    for i in range(z.shape[-1]):
        value[..., i] = _part("binomial", z[..., i], left, shares[..., i][()])
        left = left - value[..., i]
    value[..., -1] = left
    return value


@_sampler
def multivariate_hypergeometric(
    source: Source, value: Any, colors: Any, nsample: Any, size: Any = None, method: Any = None
) -> Any:
    """Each count is hypergeometric among the draws that are left."""
    if (z := _numbers(source, value)) is None:
        return None
    colors, left = np.asarray(colors, np.int64), value.sum(-1)
    for i, later in enumerate(_from_the_end(colors)[1:].tolist()):
        value[..., i] = _part("hypergeometric", z[..., i], int(colors[i]), later, left)
        left = left - value[..., i]
    value[..., -1] = left
    return value


def _order(source: Source, n: int) -> Any:
    """Each item has a number, and they are sorted by it. So a shift moves an item up or down."""
    z = source((n,), False) if n <= _MOST_ORDERED else None
    return None if z is None else np.argsort(z)


@_sampler
def permutation(source: Source, value: Any, x: Any, axis: int = 0) -> Any:
    """The items in the order of their numbers."""
    if (order := _order(source, value.shape[axis] if np.ndim(x) else len(value))) is None:
        return None
    return np.take(np.asarray(x), order, axis) if np.ndim(x) else order.astype(value.dtype)


def shuffled(source: Source, x: Any, axis: int) -> bool:
    """Put a list or an array in such an order, if the draw is steered."""
    is_array = type(x) is np.ndarray and -x.ndim <= axis < x.ndim and x.flags.writeable
    if not (is_array or (type(x) is list and axis == 0)):
        return False
    if (order := _order(source, x.shape[axis] if is_array else len(x))) is None:
        return False
    x[:] = np.take(x, order, axis) if is_array else [x[i] for i in order]
    return True


def permuted(source: Source, x: np.ndarray, axis: int | None) -> Any:
    """Each slice in an order of its own."""
    is_by_rows = axis is not None and axis % x.ndim != 0
    n = x.size if axis is None else x.shape[axis]
    if n > _MOST_ORDERED or (z := source(x.shape, is_by_rows)) is None:
        return None
    return np.take_along_axis(x.ravel() if axis is None else x, np.argsort(z, axis), axis or 0)


def without_replacement(source: Source, n: int, count: int, chances: Any) -> Any:
    """The indices of `count` items of n. Each is a quantile of those that are left, in order."""
    if not 0 < count <= _MOST_ORDERED or n > 2**40 or (z := source((count,), False)) is None:
        return None
    chosen: list[int] = []
    weights = None if chances is None else np.array(chances, float)
    for u in sampler_of("random")(z).tolist():
        if weights is None:
            index = math.floor(u * (n - len(chosen)))
            for taken in sorted(chosen):
                index += taken <= index
        else:
            ends = np.cumsum(weights)
            index = int(np.searchsorted(ends / ends[-1], u, "right"))
            weights[index] = 0
        chosen.append(index)
    return np.array(chosen)
