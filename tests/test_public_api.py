"""Released programs keep working, so `public_api.txt` may gain lines but not lose them."""

import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import jaxips
from jaxips.cli import _parser
from jaxips.potentials import BasePotential
from jaxips.storage.codec import CLASSES

PINNED = Path(__file__).with_name("public_api.txt")
BUILT_BY_USERS = ("Model", "ExternalModel", "UniformStep", "Increment", "Level", "Potential")


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return found.replace(parameters=bare, return_annotation=found.empty)


def members(cls):
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for name in sorted({*fields, *dir(cls)} - set(dir(tuple)) - set(dir(BasePotential))):
        member = getattr(cls, name, None)
        if not name.startswith("_"):
            yield f"{cls.__name__}.{name}{signature(member) if inspect.isfunction(member) else ''}"


def public_api():
    for module in (jaxips, jaxips.models, jaxips.plot, jaxips.theory):
        for name in sorted(module.__all__):
            thing = getattr(module, name)
            is_called = inspect.isfunction(thing) or name in BUILT_BY_USERS
            yield f"{module.__name__}.{name}{signature(thing) if is_called else ''}"
    for name in sorted(CLASSES.keys() - {"Draws", "History", "Site"}):
        yield from members(CLASSES[name])
    yield from (f"Status.{status.name} = {status.value}" for status in jaxips.Status)
    yield from (f"jaxips {flag}" for action in _parser()._actions for flag in action.option_strings)


def allows(signature, released):
    """Whether every call that the `released` line allows is still allowed, with its defaults."""
    parts = lambda line: line.partition("(")[2].removesuffix(")").split(", ")
    old, new = parts(released), parts(signature)
    n_positional = old.index("*") if "*" in old else len(old)
    kept = lambda part: part in new or any(other.startswith(f"{part}=") for other in new)
    added = [part for part in new if part not in old and part != "*"]
    return (
        new[:n_positional] == old[:n_positional]
        and all(map(kept, old))
        and all("=" in part for part in added)
    )


def test_names_and_signatures_are_pinned():
    """A function that gains options gains a line, and its older lines stay."""
    today, pinned = set(public_api()), set(PINNED.read_text().splitlines())
    assert not today - pinned
    by_name = {line.partition("(")[0]: line for line in today}
    for line in pinned - today:
        assert allows(by_name[line.partition("(")[0]], line), line


def test_a_signature_may_gain_options_and_lose_nothing():
    assert allows("f(a, *, b=None, c=1, d=2)", "f(a, *, b, d=2)")
    for broken in ("f(a, *, b)", "f(a, *, b, d=3)", "f(a, *, b, c, d=2)", "f(z, a, *, b, d=2)"):
        assert not allows(broken, "f(a, *, b, d=2)")


def test_every_public_name_is_in_the_manual():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert [n for n in jaxips.__all__ if f"::: jaxips.{n}\n" not in page] == ["__version__"]


@pytest.mark.slow
def test_importing_changes_no_setting_and_loads_no_extra_or_slow_module():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxips
assert all(jax.config.values[name] == value for name, value in before.items())
jaxips.plot.density
assert not {"matplotlib", "dask", "distributed"} & set(sys.modules)
slow = {"optax", *(f"scipy.{x}" for x in ("fft", "ndimage", "optimize", "sparse", "stats"))}
assert not slow & set(sys.modules)
assert not jax._src.xla_bridge.backends_are_initialized()
"""
    subprocess.run([sys.executable, "-c", program], check=True)


if __name__ == "__main__":  # `python tests/test_public_api.py` pins what is new.
    lines = PINNED.read_text().splitlines()
    PINNED.write_text("".join(f"{line}\n" for line in dict.fromkeys([*lines, *public_api()])))
