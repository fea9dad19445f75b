"""The arithmetic that a traced program is run in: its own, or float64 in place of float32."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxips.engine.draws import jaxprs

_WIDER = {np.dtype(np.float32): np.float64, np.dtype(np.complex64): np.complex128}
_TYPES = ("dtype", "new_dtype", "preferred_element_type")  # Among the parameters of an equation.
_OF_BITS = ("bitcast_convert_type", "nextafter", "reduce_precision")


class Precision:
    """That which the program was written in."""

    def dtype_for(self, dtype: Any) -> Any:
        """The type that stands for `dtype`."""
        return dtype

    def held(self, values: list[Any]) -> list[Any]:
        """Values of the program, in those types."""
        return values

    def bind(self, eqn: Any, values: list[Any]) -> list[Any]:
        """Apply an equation that holds no loop or branch."""
        return jaxprs.bind(eqn, values)


class Wide(Precision):
    """float64, which must be enabled. Constants and unsteered draws keep their values."""

    def dtype_for(self, dtype: Any) -> Any:
        return next((wide for narrow, wide in _WIDER.items() if dtype == narrow), dtype)

    def held(self, values: list[Any]) -> list[Any]:
        is_narrow = lambda x: any(getattr(x, "dtype", None) == narrow for narrow in _WIDER)
        return [jnp.asarray(x, self.dtype_for(x.dtype)) if is_narrow(x) else x for x in values]

    def bind(self, eqn: Any, values: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        is_closed = any(map(callable, eqn.params.values())) or [*jaxprs.inner_equations(eqn)][1:]
        is_foreign = "callback" in name or name == "ffi_call" or jaxprs.is_draw(eqn)
        if is_closed or is_foreign or name in _OF_BITS:
            pairs = zip(values, eqn.invars, strict=True)
            inexact = lambda v: jaxprs.has_dtype(v, jnp.inexact)
            narrow = [jnp.asarray(x, v.aval.dtype) if inexact(v) else x for x, v in pairs]
            return self.held(jaxprs.bind(eqn, narrow))
        typed = {k: v for k, v in eqn.params.items() if k in _TYPES and v is not None}
        params = eqn.params | {k: np.dtype(self.dtype_for(v)) for k, v in typed.items()}
        return self.held(jaxprs.bind(eqn.replace(params=params), self.held(values)))
