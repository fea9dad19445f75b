"""A traced function, known by what it computes and not by how it was written."""

import functools
import os
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxips.checks import is_traced
from jaxips.engine.checkpoints.fingerprint import digest, fingerprint

_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"}
_COMMUTING = {"add", "mul", "max", "min", "and", "or", "xor", "eq", "ne"}
_ADDRESS = re.compile(r"0x[0-9a-f]+")
_JAX = os.path.dirname(jax.__file__) + os.sep


class Program:
    """A function as JAX traces it, with all that it captures.

    Each value is named by a digest of the operation and the values that made it. So names, the
    order of statements, unused results and a `jit` more or less make no difference.

    Attributes:
        digest: Of the whole computation. Another version of JAX may give another.
        calls_python: Whether it holds a callback, into which the digest cannot see.
    """

    def __init__(self, function: Callable[..., Any], *inputs: Any) -> None:
        # A new lambda, since JAX would answer from its cache for a function that it knows.
        closed = jax.make_jaxpr(lambda *xs: function(*xs))(*inputs)
        self.calls_python = False
        self._constants: set[str] = set()
        self.digest = self._whole(closed, own=True)

    @functools.cached_property
    def constants(self) -> str:
        """A digest of the numbers outside JAX's own functions. It outlasts most upgrades."""
        return digest(*sorted(self._constants))

    def _whole(self, program: Any, own: bool) -> str:
        inputs = getattr(program, "jaxpr", program).invars
        effects: list[str] = []
        outputs = self._outputs(program, [f"input {i}" for i in range(len(inputs))], own, effects)
        return digest(*outputs, *effects)

    def _outputs(self, program: Any, inputs: list[str], own: bool, effects: list[str]) -> list[str]:
        jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        names.update(zip(jaxpr.constvars, (self._constant(x, own) for x in consts), strict=False))

        def name(atom: Any) -> str:
            if isinstance(atom, Literal):
                return self._constant(np.asarray(atom.val, getattr(atom.aval, "dtype", None)), own)
            return names.get(atom, "unknown")

        for eqn in jaxpr.eqns:
            primitive = eqn.primitive.name
            if primitive.startswith("debug_"):  # Printing changes no result.
                continue
            operands = [name(atom) for atom in eqn.invars]
            inner = eqn.params.get("jaxpr", eqn.params.get("call_jaxpr"))
            if primitive in _CALLS and inner is not None:
                is_jax = primitive == "jit" and _is_of_jax(inner)
                results = self._outputs(inner, operands, own and not is_jax, effects)
            else:
                options = [f"{k}={self._option(v, own)}" for k, v in sorted(eqn.params.items())]
                operands = sorted(operands) if primitive in _COMMUTING else operands
                made = digest(primitive, *options, *operands)
                # A write to a mutable array matters, though no result leads back to it.
                if any("Debug" not in type(effect).__name__ for effect in eqn.effects):
                    effects.append(made := digest(made, *effects[-1:]))
                results = [f"{made}.{i}" for i in range(len(eqn.outvars))]
            names.update(zip(eqn.outvars, results, strict=True))
        return [name(atom) for atom in jaxpr.outvars]

    def _constant(self, value: Any, own: bool) -> str:
        if is_traced(value):
            return f"traced {id(value)}"
        # JAX wraps some constants in types of its own.
        value = value if isinstance(value, jax.Array) else np.asarray(value[...])
        name = fingerprint(value)
        if own:
            self._constants.add(name)
        return name

    def _option(self, value: Any, own: bool) -> str:
        if hasattr(value, "eqns"):
            return self._whole(value, own)
        if isinstance(value, tuple | list):
            return digest(*(self._option(item, own) for item in value))
        if isinstance(value, np.ndarray | jax.Array | set | frozenset):
            return fingerprint(value)
        if callable(value) and not isinstance(value, type):
            self.calls_python = True
            return "function"
        return _ADDRESS.sub("", repr(value))


def _is_of_jax(program: Any) -> bool:
    origin = getattr(getattr(program, "jaxpr", program), "debug_info", None)
    return _JAX in (getattr(origin, "func_src_info", None) or "")
