"""NumPy's samplers of vectors and of orders, as functions of several standard normal numbers.

Each takes a `Source`, the value that NumPy drew, which gives the shape, and then the arguments of
the `Generator` method. It returns None to leave the draw alone. A vector is built a part at a time,
each from its law given those before, and each of those laws is checked like any other.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxips.engine.generator.proof import has_numpys_law
from jaxips.engine.generator.rarer import sampler_of

_MOST_ORDERED = 2**10  # Items. The time to order them grows as their square.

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


def _picks(z: np.ndarray, n: int) -> np.ndarray:
    """Distinct indices below n, along the last axis. Each is a quantile of those that are left."""
    count = z.shape[-1]
    picks = np.floor(sampler_of("random")(z) * (n - np.arange(count))).astype(np.int64)
    for i in range(count - 2, -1, -1):
        later = picks[..., i + 1 :]
        later += later >= picks[..., i, None]
    return picks


def _by_value(items: Any, picks: np.ndarray) -> np.ndarray:
    """Numbers are picked by their rank, so that a higher z gives a higher one."""
    if isinstance(items, list) and all(type(item) in (int, float) for item in items):
        items = np.array(items)
    is_ranked = isinstance(items, np.ndarray) and items.ndim == 1 and items.dtype.kind in "biuf"
    return np.argsort(items, kind="stable")[picks] if is_ranked else picks


def _order(source: Source, items: Any, n: int) -> Any:
    z = source((n,), False) if n <= _MOST_ORDERED else None
    return None if z is None else _by_value(items, _picks(z, n))


@_sampler
def permutation(source: Source, value: Any, x: Any, axis: int = 0) -> Any:
    """The items, picked one after another."""
    if (order := _order(source, x, value.shape[axis] if np.ndim(x) else len(value))) is None:
        return None
    return np.take(np.asarray(x), order, axis) if np.ndim(x) else order.astype(value.dtype)


def shuffled(source: Source, x: Any, axis: int) -> bool:
    """Put a list or an array in such an order, if the draw is steered."""
    is_array = type(x) is np.ndarray and -x.ndim <= axis < x.ndim and x.flags.writeable
    if not (is_array or (type(x) is list and axis == 0)):
        return False
    if (order := _order(source, x, x.shape[axis] if is_array else len(x))) is None:
        return False
    x[:] = np.take(x, order, axis) if is_array else [x[i] for i in order]
    return True


def permuted(source: Source, x: np.ndarray, axis: int | None) -> Any:
    """Each slice in an order of its own."""
    is_by_rows = axis is not None and axis % x.ndim != 0
    n = x.size if axis is None else x.shape[axis]
    if n > _MOST_ORDERED or (z := source(x.shape, is_by_rows)) is None:
        return None
    if axis is None:
        return x.ravel()[_by_value(x.ravel(), _picks(z.ravel(), n))]
    return np.take_along_axis(x, np.moveaxis(_picks(np.moveaxis(z, axis, -1), n), -1, axis), axis)


def without_replacement(source: Source, items: Any, n: int, count: int, chances: Any) -> Any:
    """The indices of `count` of the n items."""
    if not 0 < count <= _MOST_ORDERED or n > 2**40 or (z := source((count,), False)) is None:
        return None
    if chances is None:
        return _by_value(items, _picks(z, n))
    chosen, weights = [], np.array(chances, float)
    for u in sampler_of("random")(z).tolist():
        ends = np.cumsum(weights)
        chosen.append(np.searchsorted(ends / ends[-1], u, "right"))
        weights[chosen[-1]] = 0
    return np.array(chosen)
