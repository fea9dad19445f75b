"""`jax.jit`, with the settings of XLA that suit a program and its device."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.extend.core import jaxprs_in_params, subjaxprs

from jaxips import checks
from jaxips.engine.cpu.fence import on_cpu

_ALWAYS = {
    "xla_cpu_prefer_vector_width": 512,  # A CPU with narrower vectors ignores it.
    "xla_cpu_copy_insertion_use_region_analysis": True,  # Or each step would copy the states.
}
# XLA would share out even a loop of 20 µs, whose arrays then move between the cores' caches.
# Independent loops still run side by side.
_IF_SMALL = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_SMALL = 2**16  # Numbers in the largest array. A few such arrays fill the cache of one core.
# glibc hands large blocks back to the system, so that each call must fault its pages in again. Once
# it has freed a block of this size, which is never touched, it keeps twice as much for reuse.
_KEPT_BYTES = 2**25 - 2**17
# XLA's older emitters take half the time. Later versions refuse the option.
_IF_BRIEF = {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else {}
# Nothing in so small a program gains from the passes that a third of its compilation goes to.
_TINY, _IF_TINY = 2**12, {"xla_backend_optimization_level": 1}
_LITTLE_WORK = 2**25  # Operations. Unoptimised, they take about a tenth of a second.
_IF_RARE = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
# To time rival kernels doubles the compilation, and lets the clock decide how a seeded run rounds.
_ON_A_GPU = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
_ARITHMETIC = ("add", "sub", "mul", "dot_general", "random_bits", "select_n")


def largest_array(program: Any) -> int:
    """The size of the largest array that a traced program computes on."""
    busy = (eqn for eqn in program.eqns if eqn.primitive.name in _ARITHMETIC)
    sizes = [v.aval.size for eqn in busy for v in eqn.outvars]
    return max([0, *sizes, *map(largest_array, subjaxprs(program))])


def _work(program: Any) -> float:
    """The elements that a traced program computes in all; infinite if a loop decides that."""

    def of(eqn: Any) -> float:
        turns = math.inf if eqn.primitive.name == "while" else eqn.params.get("length", 1)
        inner = sum(map(_work, jaxprs_in_params(eqn.params)))
        return float(turns * (inner or sum(v.aval.size for v in eqn.outvars)))

    return sum(map(of, program.eqns))


@dataclasses.dataclass(unsafe_hash=True)
class _Call:
    """The arguments of a call. Those that share a program are equal."""

    signature: Any
    arguments: Any = dataclasses.field(compare=False)


class Compiled:
    """A compiled function, whose first `n_static` arguments are static.

    A `brief` one is run for less time than it takes to compile, and a `rare` one for far less. A
    `slight` one is rare if it does little work. XLA takes settings only for a whole program, so
    under a user's own `jit` this is a plain one.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        n_static: int,
        brief: bool = False,
        rare: bool = False,
        slight: bool = False,
        **options: Any,
    ) -> None:
        jit = functools.partial(jax.jit, function, static_argnums=range(n_static), **options)
        settings = _ALWAYS | (_IF_BRIEF if brief or rare else {}) | (_IF_RARE if rare else {})
        self.plain, self._n_static = jit(), n_static
        self._large = jit(compiler_options=settings)
        self._small = jit(compiler_options=settings | _IF_SMALL)
        self._tiny = jit(compiler_options=(_IF_TINY if brief else {}) | settings | _IF_SMALL)
        self._slight = slight and jit(compiler_options=settings | _IF_SMALL | _IF_RARE)
        self._on_gpu = jit(compiler_options=_ON_A_GPU)
        self._suited = functools.lru_cache(maxsize=256)(self._choose)

    def _choose(self, call: _Call) -> Callable[..., Any]:
        arguments, call.arguments = call.arguments, None  # The cache must not keep the arrays.
        size = largest_array(program := self.plain.trace(*arguments).jaxpr.jaxpr)
        if self._slight and _work(program) <= _LITTLE_WORK:
            return self._slight
        if size <= _SMALL:
            return self._tiny if size <= _TINY else self._small
        np.empty(_KEPT_BYTES, np.uint8)
        return self._large

    def __call__(self, *arguments: Any) -> Any:
        if checks.is_tracing():
            return self.plain(*arguments)
        if not on_cpu():
            return self._on_gpu(*arguments)
        leaves, structure = jax.tree.flatten(arguments[self._n_static :])
        signature = arguments[: self._n_static], structure, *map(np.shape, leaves)
        return self._suited(_Call(signature, arguments))(*arguments)
