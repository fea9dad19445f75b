"""`public_api.txt` lists the public names, so that no change to them goes unnoticed."""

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


def test_names_and_signatures_are_pinned():
    assert list(public_api()) == PINNED.read_text().splitlines()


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


if __name__ == "__main__":  # `python tests/test_public_api.py` pins them anew.
    PINNED.write_text("".join(f"{line}\n" for line in public_api()))
