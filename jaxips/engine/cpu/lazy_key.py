"""A key that is made in the loop that draws from it, and so is never written to memory."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
from jax import lax

from jaxips.engine.cpu import threefry


@jax.custom_batching.custom_vmap
def recounted(index: jax.Array) -> jax.Array:
    """The `index` of a row under `vmap`, which is counted again and so need not be read."""
    return index


recounted.def_vmap(lambda size, batched, index: (lax.iota(index.dtype, size), True))


@dataclasses.dataclass(frozen=True)
class Key:
    """One Threefry key. Each call of `words` makes its two words anew."""

    words: Callable[[], tuple[Any, Any]]
    is_counted: bool  # It comes from a `recounted` index, and reads no array.
    is_encrypted: bool = False  # Making it takes a cipher.

    @classmethod
    def known(cls, high: Any, low: Any) -> Self:
        """The key of words that are already made."""
        return cls(lambda: (high, low), is_counted=False)

    def settled(self) -> Self:
        """The same key for many readers, who should not each repeat a cipher."""
        return self.known(*self.words()) if self.is_encrypted else self

    def child(self, counter: Any) -> "Key":
        """What `split` and `fold_in` make of it."""
        parent = self.settled()
        return Key(lambda: threefry.encrypt(*parent.words(), counter), parent.is_counted, True)
