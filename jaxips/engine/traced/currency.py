"""Keeping compiled programs true to the user's functions as they are now.

JAX knows a function by its identity, so it would go on running the old program after a global, an
attribute or a closed-over array had changed. A call therefore traces the functions again, and
compares. If one differs, a new edition begins, in which JAX finds none of its earlier programs.
The user's own compiled code, outside jaxips, keeps them.
"""

import contextlib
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

_MOST_KNOWN = 1024
_UNSEEN = "unseen"  # Stands for code that a digest cannot see into, such as a callback.


class _Known(NamedTuple):
    """A model, or something that looks at its states, as it was when last seen."""

    snapshot: Snapshot
    digests: list[str]
    template: Any


class _Editions:
    """The current one, and all that has been traced in it."""

    def __init__(self) -> None:
        self.context = jax.make_user_context(default_value=0)
        self.numbers, self.current = itertools.count(1), 0
        self.known: dict[Any, _Known] = {}


_EDITIONS = _Editions()


def _signature(tree: Any) -> Any:
    """What JAX's caches know it by."""
    leaves, structure = jax.tree.flatten(tree)
    kind = lambda x: (np.shape(x), getattr(x, "dtype", type(x)), getattr(x, "weak_type", None))
    return structure, *map(kind, leaves)


def _digests(model: Model, observer: Any, template: Any) -> tuple[list[str], Any]:
    """Those of the observer's program, or else of the model's three; and the type of a state."""
    key = jax.ShapeDtypeStruct((), jax.random.key_dtype(threefry.STOCK))
    digests = [_UNSEEN]
    # A function that cannot be traced fails again where it is run, with a fitting message.
    with contextlib.suppress(Exception):
        if template is None:
            template = jax.eval_shape(lambda m, k: Fixed(state_template(m, k)), model, key).value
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


class Currency:
    """The checks of one call. It stays in the current edition until `held` is closed.

    Unless it is `thorough`, a function is traced again only if a snapshot shows a reason to.
    """

    def __init__(self, held: contextlib.ExitStack, thorough: bool) -> None:
        self._held, self._thorough = held, thorough
        self._checked: set[Any] = set()
        held.enter_context(_EDITIONS.context(_EDITIONS.current))

    def check(self, model: Model, *observers: Any) -> None:
        """Make sure of a model, and of the potentials and functions of (state, t) used with it."""
        of_model = float_bits(), _signature(model)
        self._check(of_model, model, None)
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
        known = _EDITIONS.known.get(name)
        code = jax.tree.structure(model if observer is None else observer)
        snapshot = Snapshot(_static_parts(code))
        if known and known.snapshot.marks == snapshot.marks:
            if snapshot.is_whole and not (self._thorough and observer is None):
                return
            digests, template = _digests(model, observer, known.template)
            is_stale = digests != known.digests
        else:
            # JAX may hold old programs of functions inside these, such as the body of a scan.
            with _EDITIONS.context(-next(_EDITIONS.numbers)):
                digests, template = _digests(model, observer, None)
            before = known.digests if known else _digests(model, observer, template)[0]
            is_stale = digests != before or bool(known and _UNSEEN in digests)
        if is_stale or len(_EDITIONS.known) >= _MOST_KNOWN:
            _EDITIONS.known.clear()
            _EDITIONS.current = next(_EDITIONS.numbers)
            self._held.enter_context(_EDITIONS.context(_EDITIONS.current))
            digests, template = _digests(model, observer, None)
        _EDITIONS.known[name] = _Known(snapshot, digests, template)


def _static_parts(structure: Any) -> list[Any]:
    """All of a tree but its arrays, which are data to a compiled program."""
    node = structure.node_data()
    own = [] if node is None else [node[1]]
    return own + [part for child in structure.children() for part in _static_parts(child)]
