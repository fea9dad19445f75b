"""The devices of a mesh as one line, and what the processes that own them must share."""

import functools
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxips.engine.cpu.fence import on_cpu

AXIS = "jaxips"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()


def line_up(mesh: Mesh | None) -> Mesh | None:
    """The same devices along one axis, whatever the names and the types of the user's."""
    return None if mesh is None else Mesh(mesh.devices.reshape(-1), (AXIS,))


def _spans_processes(mesh: Mesh) -> bool:
    return len(mesh.local_devices) < mesh.size


def is_first_process(mesh: Mesh | None) -> bool:
    """Whether this is the one process that writes for all."""
    return mesh is None or mesh.devices.flat[0].process_index == jax.process_index()


def least(value: float, mesh: Mesh | None) -> float:
    """The least of the processes' values. Were their choices to differ, they would hang."""
    if mesh is None or not _spans_processes(mesh):
        return value
    own = lambda index: np.full(1, value, np.float32)
    values = jax.make_array_from_callback((mesh.size,), NamedSharding(mesh, SPLIT), own)
    return float(to_host(values).min())


@functools.cache
def _gather(mesh: Mesh) -> Any:
    return jax.jit(lambda x: x, out_shardings=NamedSharding(mesh, WHOLE))


def _whole(x: Any) -> Any:
    if isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
        x = jax.random.key_data(x)
    if isinstance(x, jax.Array) and not (x.is_fully_addressable or x.is_fully_replicated):
        assert isinstance(x.sharding, NamedSharding)
        x = _gather(x.sharding.mesh)(x)
    if isinstance(x, jax.Array) and not on_cpu():
        x.copy_to_host_async()  # Each wait for a GPU costs as much as a megabyte.
    return x


def to_host(tree: Any) -> Any:
    """Whole arrays in NumPy, with a key as its words. Every process must make the same call."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, map(np.asarray, list(map(_whole, leaves))))
