"""What the engine asks of a potential."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp


class BasePotential:
    """What the engine asks of a potential, for one particle. Users never call these.

    `look` alone touches states, so it can run where an external model keeps them, and
    `weigh` needs only what `look` saw. The value is log G_t, or for a potential that
    telescopes it is U_t, where log G_t = U_t − U_{t−1}.
    """

    telescopes: ClassVar[bool] = False
    may_kill: ClassVar[bool] = False

    def look(self, parent: Any, state: Any, t: Any) -> Any:
        """What `weigh` needs of the states."""
        return None

    def of_batch(self, states: Any, t: int, n: int) -> Any:
        """What `look` gives for each of n external states, if it can see them at once."""
        return NotImplemented

    def weigh(self, seen: Any, score: jax.Array, t: Any) -> jax.Array:
        """The value at time t."""
        raise NotImplementedError

    def selects(self, t: Any) -> Any:
        """Whether the potential allows a selection at time t."""
        return True

    def check(self, n_steps: int) -> None:
        """Refuse a model of the wrong length."""


def one_number(name: str, value: Any) -> jax.Array:
    """Return what the user's function `name` gave for one particle, as a float scalar."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must return one real number, but returned {value!r}.") from None
    if array.size != 1 or jnp.iscomplexobj(array):
        raise ValueError(
            f"{name} must return one real number for one particle, but returned shape "
            f"{array.shape} of {array.dtype}. Reduce it, with a norm or a sum for example."
        )
    return array.reshape(()).astype(float)


def check_potential(potential: Any, n_steps: int) -> None:
    """Refuse what is not a potential for a model of `n_steps` steps."""
    if potential is None:
        return
    if not isinstance(potential, BasePotential):
        raise TypeError(
            "potential must be jaxips.Increment(alpha), Level(beta), Potential(log_weight), "
            f"a result of jaxips.tune, or None, but got {potential!r}."
        )
    potential.check(n_steps)
