"""How much memory a run needs, and the refusal of one that cannot fit."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

import jax

from jaxips.engine.cpu.fence import on_cpu
from jaxips.model import float_bits

MOST_PARTICLES = 2**31 - 1  # Indices are int32.


class TooLargeError(MemoryError, ValueError):
    """The work asked for cannot fit in memory. Nothing has been allocated."""


def size_of(tree: Any) -> int:
    """The bytes of a tree of arrays, or of their shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def readable(n_bytes: float) -> str:
    """Bytes, as a person would write them."""
    power = min(int(math.log10(max(n_bytes, 1))) // 3, 5)
    return f"{n_bytes / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def host_memory() -> float:
    """The bytes of this machine, or of its container; infinite where the system does not say."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def device_memory() -> float:
    """The bytes that one device can hold."""
    stats = None if on_cpu() else jax.local_devices()[0].memory_stats()
    return (stats or {}).get("bytes_limit") or host_memory()


def bytes_per_particle(state_bytes: int, record_bytes: int = 0, n_records: int = 0) -> int:
    """The memory that a run takes for each particle, at its peak."""
    real = float_bits() // 8
    return 3 * state_bytes + 7 * real + 16 + n_records * (record_bytes + real + 4)


def require(n_particles: int, per_particle: int, recording: bool, n_devices: int = 1) -> None:
    """Refuse a run that cannot fit."""
    needed, available = n_particles * per_particle, device_memory() * n_devices
    if needed <= available and n_particles <= MOST_PARTICLES:
        return
    limit = f"only {readable(available)} exist" if needed > available else "one run holds 2**31 - 1"
    less = "Record less of each state, or use" if recording else "Use"
    raise TooLargeError(
        f"n_particles={n_particles:,}{' with this record' * recording} needs about "
        f"{readable(needed)} of memory, and {limit}. {less} fewer particles; the repeats of "
        "jaxips.sweep and jaxips.estimate pool many small runs."
    )


def require_steps(n_steps: int) -> None:
    """Refuse a chain so long that the keys and the reports of its steps cannot fit."""
    needed, available = n_steps * (45 + float_bits() // 8), device_memory()
    if needed > available:
        raise TooLargeError(
            f"n_steps={n_steps:,} needs about {readable(needed)} of memory, however few the "
            f"particles, and only {readable(available)} exist. Loop over several moves in one step."
        )
