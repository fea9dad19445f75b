"""The shape of the source that the layer check cannot see."""

import ast
import re
from pathlib import Path

import pytest

import jaxips

SOURCE = Path(jaxips.__file__).parent
METHODS = sorted((SOURCE / "methods").rglob("*.py"))
PLACEMENT = re.compile("mesh|executor|checkpoint", re.IGNORECASE)
KINDS = {"Model", "ExternalModel", "TracedRunner", "ExternalRunner"}


def names_in(node):
    """Those that one node itself reads, binds or imports. A string counts if it is one word."""
    fields = ("id", "attr", "arg", "name", "module", "value")
    words = (getattr(node, field, None) for field in fields)
    return [word for word in words if isinstance(word, str) and " " not in word]


def calls(node, *functions):
    return isinstance(node, ast.Call) and bool(set(names_in(node.func)) & set(functions))


def placements(source):
    """The lines that name a placement outside a public signature and the making of the runner."""
    tree, allowed = ast.parse(source), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef) and node.name in jaxips.__all__:
            allowed.update(ast.walk(node.args))
        if calls(node, "open_runner"):
            allowed.update(ast.walk(node))
    rest = (node for node in ast.walk(tree) if node not in allowed)
    return [node.lineno for node in rest if any(map(PLACEMENT.search, names_in(node)))]


def questions_of_kind(source):
    """The lines that ask which kind of model or of runner they have."""
    asks = lambda node: (
        calls(node, "isinstance", "issubclass") or isinstance(node, ast.Compare | ast.MatchClass)
    )
    names = lambda node: {name for part in ast.walk(node) for name in names_in(part)}
    return [
        node.lineno for node in ast.walk(ast.parse(source)) if asks(node) and names(node) & KINDS
    ]


@pytest.mark.parametrize("find", [placements, questions_of_kind])
def test_methods_see_only_the_runner(find):
    assert len(METHODS) > 10
    found = {str(file): find(file.read_text(encoding="utf-8")) for file in METHODS}
    assert not {file: lines for file, lines in found.items() if lines}


def test_negative_control_each_kind_of_breach_is_found():
    for line in ("runner.mesh", "def _part(checkpoint): ...", "f(executor=None)", "x['mesh']"):
        assert placements(line)
    for line in ("isinstance(x, jaxips.ExternalModel)", "type(x) is Model"):
        assert questions_of_kind(line)


def test_few_files_stand_at_the_top_of_the_engine():
    assert len(list((SOURCE / "engine").glob("*.py"))) <= 10
