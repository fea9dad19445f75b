"""Programs that a call runs for less time than it takes to compile them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxlib

from jaxips.engine.cpu.fence import on_cpu

# XLA's older emitters make code as fast in half the time. Later versions refuse the option.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else {}


def quick_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, with less time spent compiling. It must not be called while tracing."""

    @functools.cache
    def jitted(for_cpu: bool) -> Callable[..., Any]:
        return jax.jit(function, compiler_options=_OPTIONS if for_cpu else None, **options)

    return lambda *arguments: jitted(on_cpu())(*arguments)
