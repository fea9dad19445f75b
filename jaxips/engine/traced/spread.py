"""Which arguments of a function cannot hold a NaN without its result showing one."""

from typing import Any

import jax.numpy as jnp
from jax.extend.core import Var

# A NaN anywhere in their operands leaves one in their result.
_SPREADING = """
    abs add broadcast_in_dim concatenate convert_element_type div dot_general mul neg reduce_sum
    reshape sqrt square squeeze stack sub
"""


def _spreads(eqn: Any) -> bool:
    name, result = eqn.primitive.name, eqn.outvars[0].aval
    is_power = name == "integer_pow" and eqn.params["y"] != 0
    if not (is_power or name in _SPREADING.split()) or not result.size:
        return False
    return all(v.aval.dtype in (jnp.float32, jnp.float64) for v in (*eqn.invars, *eqn.outvars))


def shown_by_result(jaxpr: Any) -> list[bool]:
    """For each argument of a traced function of one result, whether it surely shows a NaN there."""
    shown = {v for v in jaxpr.outvars if isinstance(v, Var)}
    for eqn in reversed(jaxpr.eqns):
        if len(eqn.outvars) != 1 or eqn.outvars[0] not in shown:
            continue
        if eqn.primitive.name in ("jit", "pjit"):
            flags = shown_by_result(eqn.params["jaxpr"].jaxpr)
        else:
            flags = [_spreads(eqn)] * len(eqn.invars)
        shown |= {
            v for v, flag in zip(eqn.invars, flags, strict=True) if flag and isinstance(v, Var)
        }
    return [v in shown for v in jaxpr.invars]
