"""A result as a description in plain JSON values and a set of named arrays, and back."""

import collections
import contextlib
import dataclasses
import functools
import re
from collections.abc import Callable, Mapping
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxips.potentials import Increment, Level, Potential
from jaxips.potentials.steering import Draws, Site, SteeringPlan
from jaxips.potentials.tuned import TunedPotential
from jaxips.results.answer import Answer
from jaxips.results.conditional import Conditional, History, Moment
from jaxips.results.curve import Curve
from jaxips.results.density import Density
from jaxips.results.design import Design, Iterate
from jaxips.results.drivers import Driver
from jaxips.results.estimate import Estimate
from jaxips.results.given import Way
from jaxips.results.mean_time import MeanTime
from jaxips.results.passage import Passage
from jaxips.results.quantile import Quantile
from jaxips.results.rate import RateFunction
from jaxips.results.return_times import ReturnTimes
from jaxips.results.run import Run, Settings
from jaxips.results.sensitivity import Sensitivity
from jaxips.results.sweep import Sweep

# The only classes that loading builds. Files hold these names and those of the classes' fields,
# so a change to either needs a new format; a new field with a default does not.
CLASSES: dict[str, type] = {
    "Answer": Answer,
    "Conditional": Conditional,
    "Curve": Curve,
    "Density": Density,
    "Design": Design,
    "Draws": Draws,
    "Driver": Driver,
    "Estimate": Estimate,
    "History": History,
    "Increment": Increment,
    "Iterate": Iterate,
    "Level": Level,
    "MeanTime": MeanTime,
    "Moment": Moment,
    "Passage": Passage,
    "Potential": Potential,
    "Quantile": Quantile,
    "RateFunction": RateFunction,
    "ReturnTimes": ReturnTimes,
    "Run": Run,
    "Sensitivity": Sensitivity,
    "Settings": Settings,
    "Site": Site,
    "SteeringPlan": SteeringPlan,
    "Sweep": Sweep,
    "TunedPotential": TunedPotential,
    "Way": Way,
}
NAMES = {cls: name for name, cls in CLASSES.items()}

_SUMMARY = ("value", "log_value", "std_error", "reliable")  # Of an estimate, for NumPy's users.
_NUMERIC = (Number, np.generic, np.ndarray, jax.Array, list)
_KEY_KINDS = {name: name for name in ("threefry2x32", "rbg", "unsafe_rbg")}
# Floats that NumPy cannot name. float32 holds each of their values exactly.
_NARROW_FLOATS = {
    np.dtype(kind).name: kind for kind in (jnp.bfloat16, jnp.float8_e4m3fn, jnp.float8_e5m2)
}

Node = Any  # None, a boolean, an integer, a string, or a dict with a "type".


class Encoder:
    """Describes one result, and gathers its arrays."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.left_out: list[str] = []

    def _add(self, array: Any, path: str) -> str:
        name = re.sub(r"[^\w/]", "_", path.lstrip("/"), flags=re.ASCII)[:200]
        while name in self.arrays:
            name += "_"
        self.arrays[name] = np.asarray(array)
        return name

    def _fields(self, fields: Mapping[str, Any], path: str) -> dict[str, Node]:
        return {name: self.encode(x, f"{path}/{name}") for name, x in fields.items()}

    def encode(self, x: Any, path: str = "") -> Node:
        """The description of `x`, whose arrays get names under `path`."""
        if isinstance(x, jax.Array | np.ndarray | np.generic):
            return self._array(x, path)
        if x is None or isinstance(x, bool | int | str):
            return x
        if isinstance(x, float):
            return {"type": "float", "text": repr(x)}
        if type(x) in NAMES:
            for name in _SUMMARY if isinstance(x, Estimate) else ():
                self._add(getattr(x, name), f"{path}/{name}")
            names = getattr(x, "_fields", None) or [f.name for f in dataclasses.fields(x)]
            fields = self._fields({name: getattr(x, name) for name in names}, path)
            return {"type": "class", "name": NAMES[type(x)], "fields": fields}
        if isinstance(x, dict):
            items = [[self.encode(k, path), self.encode(v, f"{path}/{k}")] for k, v in x.items()]
            return {"type": "dict", "items": items}
        if type(x) in (tuple, list):
            items = [self.encode(item, f"{path}/{i}") for i, item in enumerate(x)]
            return {"type": type(x).__name__, "items": items}
        return self._foreign(x, path)

    def _foreign(self, x: Any, path: str) -> Node:
        field = path.rpartition("/")[2]
        if callable(x) and (field in ("features", "log_weight") or jax.tree_util.all_leaves([x])):
            return {"type": "function", "name": field}
        if jax.tree_util.all_leaves([x]):
            raise TypeError(f"Cannot save {path.lstrip('/')}, which is a {type(x).__name__}.")
        children = jax.tree_util.tree_leaves_with_path(x, is_leaf=lambda child: child is not x)
        fields = {getattr(k, "name", f"item{i}"): v for i, ((k,), v) in enumerate(children)}
        return {"type": "record", "name": type(x).__name__, "fields": self._fields(fields, path)}

    def _array(self, x: Any, path: str) -> Node:
        if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
            name = self._add(jax.random.key_data(x), path)
            return {"type": "key", "name": name, "impl": str(jax.random.key_impl(x))}
        if x.dtype == object:
            return self._objects(x, path)
        node = {"type": "scalar" if isinstance(x, np.generic) else "array"}
        if x.dtype.name in _NARROW_FLOATS:
            node["dtype"], x = x.dtype.name, x.astype(np.float32)
        elif x.dtype.kind not in "biufcSU":
            raise TypeError(f"Cannot save {path.lstrip('/')}, of type {x.dtype}. Convert it.")
        return node | {"name": self._add(x, path)}

    def _objects(self, x: np.ndarray, path: str) -> Node:
        """The states of an external model, if they are numbers or arrays of one shape."""
        numbers = np.array(None)
        # A tuple's parts may differ in type and have names, which one array would lose.
        if all(isinstance(item, _NUMERIC) for item in x.flat):
            with contextlib.suppress(ValueError, TypeError):
                numbers = np.array(list(x.flat))
        if numbers.dtype.kind not in "biufc":
            self.left_out.append(path.lstrip("/"))
            return None
        name = self._add(numbers.reshape(*x.shape, *numbers.shape[1:]), path)
        return {"type": "objects", "name": name, "ndim": x.ndim}


@dataclasses.dataclass(frozen=True)
class MissingFunction:
    """Stands where a saved result held a function."""

    name: str

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise ValueError(
            f"This potential was saved with the function {self.name}, and a file holds no code. "
            "Give it again: jaxips.load(path, features=...) or jaxips.load(path, log_weight=...)."
        )


@functools.cache
def _record_type(name: str, fields: tuple[str, ...]) -> Any:
    """A NamedTuple with the attributes of a user's class, which a file must not import."""
    return collections.namedtuple(name if name.isidentifier() else "Record", fields, rename=True)


def _boxed(numbers: np.ndarray, ndim: int) -> np.ndarray:
    boxes = np.empty(numbers.shape[:ndim], object)
    for index in np.ndindex(boxes.shape):
        boxes[index] = numbers[index] if numbers.ndim > ndim else numbers[index].item()
    return boxes


def decode(node: Node, arrays: Mapping[str, Any], functions: Mapping[str, Callable]) -> Any:
    """Build what `node` describes. A node that makes no sense raises one of Python's errors."""
    if not isinstance(node, dict):
        return node
    inner = lambda child: decode(child, arrays, functions)
    match node["type"]:
        case "float":
            return float(node["text"])
        case "array" | "scalar":
            array = arrays[node["name"]]
            array = array.astype(_NARROW_FLOATS[node["dtype"]]) if "dtype" in node else array
            return array[()] if node["type"] == "scalar" else array
        case "key":
            return jax.random.wrap_key_data(arrays[node["name"]], impl=_KEY_KINDS[node["impl"]])
        case "objects":
            return _boxed(arrays[node["name"]], node["ndim"])
        case "function":
            return functions.get(node["name"], MissingFunction(node["name"]))
        case "dict":
            return {inner(key): inner(value) for key, value in node["items"]}
        case "list":
            return list(map(inner, node["items"]))
        case "tuple":
            return tuple(map(inner, node["items"]))
        case "record":
            fields = node["fields"]
            return _record_type(node["name"], tuple(fields))(*map(inner, fields.values()))
        case "class":
            return CLASSES[node["name"]](**{k: inner(v) for k, v in node["fields"].items()})
    raise KeyError(node["type"])
