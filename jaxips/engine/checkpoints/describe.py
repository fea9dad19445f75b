"""What a manifest says of a call: its options, and its functions by what they do."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxips.engine.checkpoints.fingerprint import Sketch, fingerprint, sketch
from jaxips.engine.checkpoints.program import Program
from jaxips.engine.cpu.fence import platform
from jaxips.engine.options import Plan
from jaxips.engine.traced.template import TIME, is_key, state_template, tracing
from jaxips.model import ExternalModel, Model, float_bits
from jaxips.potentials import BasePotential, Increment, Level, Potential
from jaxips.pytree import Fixed

FUNCTIONS = ("model.init", "model.step", "model.score")
# A probe is short, since a chaotic chain would blow its rounding up.
_PROBED_KEYS, _PROBED_STEPS, _PROBED_NUMBERS = 4, 3, 256


@dataclasses.dataclass(frozen=True)
class Call:
    """What a folder is claimed for. Only a run or a sweep has a plan and potentials."""

    key: jax.Array
    model: Model | ExternalModel
    options: dict[str, Any]
    plan: Plan | None = None
    potentials: Sequence[BasePotential | None] = ()

    @property
    def record(self) -> Callable[..., Any] | None:
        """The plan's function, if any."""
        return self.plan.record.value if self.plan else None

    def entries(self, name_potential: Callable[[Any], str]) -> dict[str, Any]:
        """The entries that formats 1 and 2 share."""
        entries, model = dict(self.options), self.model
        if self.plan:
            names = list(map(name_potential, self.potentials))
            is_sweep = entries["method"] == "sweep"
            entries |= {"potentials": names} if is_sweep else {"potential": names[0]}
            entries |= dataclasses.asdict(self.plan.settings)
        entries |= {
            "key": np.asarray(jax.random.key_data(self.key)).tolist(),
            "generator": str(self.key.dtype),
            "precision": f"float{float_bits()}",
            "model": type(model).__name__,
            "n_steps": model.n_steps,
        }
        if isinstance(model, ExternalModel):
            return entries | {"batch_size": model.batch_size if model.batched else None}
        return entries | {"back end": platform()}


def name_potential(potential: BasePotential | None, digest: Callable[[Any], str]) -> str:
    """The class of a potential, and its one number or a digest of it."""
    if potential is None:
        return "None"
    name, leaves = type(potential).__name__, jax.tree.leaves(potential)
    if isinstance(potential, Increment | Level) and np.ndim(leaves[0]) == 0:
        return f"{name}({float(leaves[0])!r})"
    return f"{name} {digest(potential)}"


def is_fitted(potential: BasePotential | None) -> bool:
    """Whether a method made this potential, and may make it a little differently next time."""
    return not isinstance(potential, Increment | Level | Potential | None)


def has_function(potential: BasePotential | None) -> bool:
    """Whether a potential looks at states through a function of the user's."""
    return isinstance(potential, Potential) or getattr(potential, "features", None) is not None


def _data_of(potential: BasePotential) -> str:
    """A digest of the leaves and of the static fields. Functions are known by what they do."""

    def static(structure: Any) -> list[Any]:
        node = structure.node_data()
        return [node and node[1], *map(static, structure.children())]

    leaves, structure = jax.tree.flatten(potential)
    return fingerprint([leaves, static(structure)], captures=False)


def _options(function: Any) -> Iterator[str]:
    """What the user gave to our own builders of models: a command, or a wrapper's numbers."""
    function = function.value if isinstance(function, Fixed) else function
    if dataclasses.is_dataclass(function) and type(function).__module__.startswith("jaxips."):
        for value in (getattr(function, f.name) for f in dataclasses.fields(function) if f.compare):
            yield from [str(value)] if type(value) in (int, float, tuple) else _options(value)


def is_built_in(function: Any) -> bool:
    """Whether a function is of one of our own models, or wraps one, and so changes with jaxips."""
    function = function.value if isinstance(function, Fixed) else function
    home = getattr(function, "__module__", None) or ""
    if home.startswith("jaxips.models."):
        return True
    is_wrapper = dataclasses.is_dataclass(function) and home.startswith("jaxips.")
    return is_wrapper and any(map(is_built_in, vars(function).values()))


def _look_name(i: int, call: Call) -> str:
    return "potential.function" if len(call.potentials) == 1 else f"potentials[{i}].function"


class Describer:
    """Describes the calls of one public call. It traces each of their functions once."""

    def __init__(self) -> None:
        self._known: dict[Any, Any] = {}

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def entries(self, call: Call) -> dict[str, Any]:
        """All that must stay the same. The functions of an external model have no digest."""
        model, entries = call.model, call.entries(lambda p: name_potential(p, _data_of))
        # The functions among a `Model`'s arguments are in its programs.
        data = lambda: jax.tree.leaves(model) if isinstance(model, Model) else model.args
        args = self._once(("args", id(model.args)), lambda: (fingerprint(data()), model.args))
        entries["model.args"] = args[0]
        if call.plan:
            entries["record"] = call.record and "a function"
            entries["record times"] = call.record and fingerprint(call.plan.times)
        if isinstance(model, ExternalModel):
            if given := [p.args for p in call.potentials if isinstance(p, Potential)]:
                entries["potential.args"] = fingerprint(given)
            entries["model.options"] = [*_options(model.init), *_options(model.step)]
            return dict.fromkeys(FUNCTIONS, "replayed") | entries
        return entries | {name: program.digest for name, program in self.programs(call).items()}

    def programs(self, call: Call) -> dict[str, Program]:
        """The traced functions of a call, by the names of their entries."""
        model, key = call.model, call.key
        if not isinstance(model, Model):
            return {}
        kind, state = _kind(model), self._template(model, key)

        def traced(name: str, owner: Any, function: Callable[..., Any], *inputs: Any) -> Program:
            with tracing(name):
                return self._once((name, kind, owner), lambda: Program(function, *inputs))

        init = lambda model, key: model.init(key, *model.args)
        step = lambda model, key, x, t: model.step(key, x, t, *model.args)
        score = lambda model, x, t: model.score(x, t, *model.args)
        programs = {
            "model.init": traced("init", None, init, model, key),
            "model.step": traced("step", None, step, model, key, state, TIME),
            "model.score": traced("score", None, score, model, state, TIME),
        }
        if call.record:
            programs["record"] = traced("record", Fixed(call.record), call.record, state, TIME)
        look = lambda potential, parent, x, t: potential.look(parent, x, t)
        for i, p in enumerate(call.potentials):
            if has_function(p):
                program = traced("the potential", _kind(p), look, p, state, state, TIME)
                programs[_look_name(i, call)] = program
        return programs

    def _template(self, model: Model, key: jax.Array) -> Any:
        return self._once(("template", _kind(model)), lambda: state_template(model, key))

    def outputs(self, call: Call) -> dict[str, Sketch]:
        """What each traced function gives on a few short paths, in the order of their calls."""
        if not isinstance(call.model, Model):
            return {}
        template = self._template(call.model, call.key)
        cast = lambda x, like: x if is_key(like) else jnp.asarray(x).astype(like.dtype)
        head = lambda tree: [jnp.ravel(x)[:_PROBED_NUMBERS] for x in jax.tree.leaves(tree)]
        looking = {_look_name(i, call): p for i, p in enumerate(call.potentials) if has_function(p)}

        def path(key: jax.Array, model: Model, potentials: dict[str, Any]) -> dict[str, Any]:
            def step(x: Any, t: jax.Array) -> tuple[Any, dict[str, Any]]:
                moved = model.step(jax.random.fold_in(key, t), x, t, *model.args)
                moved = jax.tree.map(cast, moved, template)
                seen = {"model.step": moved, "model.score": model.score(moved, t + 1, *model.args)}
                seen |= {name: p.look(x, moved, t) for name, p in potentials.items()}
                seen |= {"record": call.record(moved, t + 1)} if call.record else {}
                return moved, {name: head(value) for name, value in seen.items()}

            start = jax.tree.map(cast, model.init(key, *model.args), template)
            times = jnp.arange(min(model.n_steps, _PROBED_STEPS), dtype=jnp.int32)
            return {"model.init": head(start)} | jax.lax.scan(step, start, times)[1]

        def paths(key: jax.Array, *rest: Any) -> dict[str, Any]:
            return jax.vmap(path, (0, None, None))(jax.random.split(key, _PROBED_KEYS), *rest)

        seen = jax.jit(paths)(call.key, call.model, looking)
        return {name: sketch(seen[name]) for name in self.programs(call)}


def _kind(tree: Any) -> Any:
    """All of a model or a potential that bears on its trace."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(jax.typeof, leaves)
