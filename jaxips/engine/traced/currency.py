"""Keeping compiled programs true to the user's functions as they are now.

JAX knows a function by its identity, so it would go on running the old program after a global, an
attribute or a closed-over array had changed. A call therefore traces the functions again, and
compares. If one differs, JAX's caches are cleared.
"""

import contextlib
import gc
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxips.engine.checkpoints.program import Program
from jaxips.engine.cpu import threefry
from jaxips.engine.traced.snapshot import Snapshot
from jaxips.engine.traced.template import TIME, state_template
from jaxips.model import Model, float_bits
from jaxips.potentials import BasePotential
from jaxips.pytree import Fixed

_MOST_KNOWN = 8192  # As many programs as JAX keeps.
_UNSEEN = "unseen"  # Stands for code that a digest cannot see into, such as a callback.


class _Known(NamedTuple):
    """A model, or something that looks at its states, as it was when last seen."""

    snapshot: Snapshot
    digests: list[str]
    template: Any


_KNOWN: dict[Any, _Known] = {}
# Within a new value of this, JAX finds nothing in its caches.
_UNCACHED, _SERIALS = jax.make_user_context(default_value=0), itertools.count(1)


def _signature(tree: Any) -> Any:
    """What JAX's caches know it by."""
    leaves, structure = jax.tree.flatten(tree)
    kind = lambda x: (np.shape(x), getattr(x, "dtype", type(x)), getattr(x, "weak_type", None))
    return structure, *map(kind, leaves)


def _digests(model: Model, observer: Any, template: Any) -> tuple[list[str], Any]:
    """Those of the observer's program, or else of the model's three; and the type of a state."""
    key: Any = jax.ShapeDtypeStruct((), jax.random.key_dtype(threefry.STOCK))
    digests = [_UNSEEN]
    # A function that cannot be traced fails again where it is run, with a fitting message.
    with contextlib.suppress(Exception):
        if template is None:
            template = state_template(model, key)
        programs: list[tuple[Callable[..., Any], tuple[Any, ...]]] = [
            (lambda m, key: m.init(key, *m.args), (model, key)),
            (lambda m, *xs: m.step(*xs, *m.args), (model, key, template, TIME)),
            (lambda m, *xs: m.score(*xs, *m.args), (model, template, TIME)),
        ]
        if isinstance(observer, BasePotential):
            programs = [(lambda p, x, t: p.look(x, x, t), (observer, template, TIME))]
        elif observer is not None:
            programs = [(observer.value, (template, TIME))]
        for function, inputs in programs:
            program = Program(function, *inputs)
            digests += [program.digest, *[_UNSEEN] * program.calls_python]
        del digests[0]
    return digests, template


def _holds_an_old_copy(array: np.ndarray) -> bool:
    """JAX narrows a 64-bit array once, and keeps that copy for as long as any program uses it."""
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    if narrow == array.dtype or not array.ndim:
        return False
    copies = jax.make_jaxpr(lambda: jax.lax.copy_p.bind(array))().consts
    with np.errstate(all="ignore"):
        return any(np.asarray(x).tobytes() != array.astype(narrow).tobytes() for x in copies)


def _drop_old_copies(snapshot: Snapshot) -> None:
    if any(map(_holds_an_old_copy, snapshot.arrays)):
        jax.clear_caches()
        gc.collect()
    for array in filter(_holds_an_old_copy, snapshot.arrays):
        raise ValueError(
            f"The model reads a NumPy array of shape {array.shape} that was changed in place, and "
            "JAX still holds its old values. Give the model a new array, such as a copy, or pass "
            "it in args."
        )


class Currency:
    """The checks of one call.

    A function is traced again if a snapshot shows a reason to; the model always, if `thorough`.
    """

    def __init__(self, thorough: bool) -> None:
        self._thorough = thorough
        self._checked: set[Any] = set()

    def check(self, model: Model, *observers: Any) -> None:
        """Make sure of a model, and of the potentials and functions of (state, t) used with it."""
        of_model = float_bits(), _signature(model)
        self._check(of_model, model, None)
        self._thorough = False  # Any later model only wraps the first.
        for observer in observers:
            if isinstance(observer, BasePotential):
                if type(observer).look is not BasePotential.look:
                    self._check((of_model, _signature(observer)), model, observer)
            elif observer is not None:
                self._check((of_model, Fixed(observer)), model, Fixed(observer))

    def _check(self, name: Any, model: Model, observer: Any) -> None:
        if name in self._checked:
            return
        self._checked.add(name)
        known = _KNOWN.get(name)
        code = jax.tree.structure(model if observer is None else observer)
        snapshot = Snapshot(_static_parts(code))
        if known and known.snapshot.marks == snapshot.marks:
            if snapshot.is_whole and not self._thorough:
                return
            digests, template = _digests(model, observer, known.template)
            is_stale = digests != known.digests
        else:
            _drop_old_copies(snapshot)
            # JAX may hold old programs of functions inside these, such as the body of a scan.
            with _UNCACHED(next(_SERIALS)):
                digests, template = _digests(model, observer, None)
            before = known.digests if known else _digests(model, observer, template)[0]
            is_stale = digests != before or bool(known and _UNSEEN in digests)
        if len(_KNOWN) >= _MOST_KNOWN:
            self._checked, is_stale = {name}, True
            _KNOWN.clear()
        if is_stale:
            jax.clear_caches()
            digests, template = _digests(model, observer, None)
        _KNOWN[name] = _Known(snapshot, digests, template)


def _static_parts(structure: Any) -> list[Any]:
    """All of a tree but its arrays, which are data to a compiled program."""
    node = structure.node_data()
    own = [] if node is None else [node[1]]
    return own + [part for child in structure.children() for part in _static_parts(child)]
