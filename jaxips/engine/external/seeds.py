"""The seed of each particle at one time: `SeedSequence(entropy, spawn_key=(index,))`.

NumPy takes longer to hash one such seed than a cheap model takes to step. So the last part of
its hash, which NumPy promises never to change, is done here for many particles at once.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

_POOL = 4  # The words in the pool of a SeedSequence.


def plain_seed(entropy: list[int], index: int) -> tuple[int, ...]:
    """The integers from which `numpy.random.default_rng` makes this particle's generator."""
    return (*entropy, *[0] * (_POOL - len(entropy)), index)


class Seed(ISpawnableSeedSequence):
    """Stands for a `SeedSequence`, which is made only if more than a PCG64 is asked of it."""

    def __init__(self, entropy: list[int], index: int, state: np.ndarray) -> None:
        self._entropy, self._index, self._state = entropy, index, state

    @functools.cached_property
    def _real(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._entropy, spawn_key=(self._index,))

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> np.ndarray:
        if n_words == 4 and dtype is np.uint64:
            return self._state
        return self._real.generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> Any:
        return self._real.spawn(n_children)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def __reduce__(self) -> Any:
        return self._real.__reduce__()


@functools.cache
def _factors(first: int, ratio: int, skipped: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    terms = [first * pow(ratio, skipped + i, 2**32) % 2**32 for i in range(count + 1)]
    return np.array(terms[:-1], np.uint32), np.array(terms[1:], np.uint32)


def _hash(words: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    words = (words ^ before) * after
    return words ^ (words >> 16)


def seeds(entropy: list[int], start: int, stop: int) -> Iterator[Seed]:
    """The seeds of the particles start … stop − 1."""
    shared = np.array(plain_seed(entropy, 0)[:-1], np.uint32)
    indices = np.arange(start, stop, dtype=np.uint32)[:, None]
    hashed = _hash(indices, *_factors(0x43B0D7E5, 0x931E8875, _POOL * len(shared), _POOL))
    pools = 0xCA01F9DD * np.random.SeedSequence(shared).pool - 0x4973F715 * hashed
    pools ^= pools >> 16
    words = _hash(np.concatenate([pools, pools], 1), *_factors(0x8B51F9DD, 0x58F38DED, 0, 8))
    states = words.astype("<u4", copy=False).view("<u8").astype(np.uint64, copy=False)
    return map(functools.partial(Seed, entropy), range(start, stop), states)
