"""Every Python block of the README and the manual runs, in one namespace for each page.

Where a comment gives the exact value of what a line prints, the two must agree.
"""

import inspect
import re
import sys
import types
from pathlib import Path

import pytest

import jaxips
from tests.stats import Z, assert_agrees

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(<!-- not run: needs a (?:cluster|GPU) -->\s*)?```python\n(.*?)```", re.DOTALL)
EXACT = re.compile(r"# The exact \w+ is (\S+)\.$")
ASKED = re.compile(r"rel_error=([\d.]+)")
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if "```python" in page.read_text(encoding="utf-8")
]


def assert_as_promised(result, line):
    exact, asked = float(EXACT.search(line)[1]), ASKED.search(line)
    assert result.reliable
    if isinstance(result, jaxips.Quantile):  # A level, which has no relative error.
        assert abs(result.value - exact) < Z * result.std_error
    else:
        assert_agrees(result, exact, max_rel_error=float(asked[1]) if asked else 0.05)


def _marked(page):
    marks = [pytest.mark.heavy] if page.name == "first-passage.md" else []
    marks += [pytest.mark.heavy, pytest.mark.recipes] * (page.name == "simulators.md")
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.slow
@pytest.mark.parametrize("page", [_marked(page) for page in PAGES])
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("__main__")  # As in a script, so that its functions can be pickled.
    monkeypatch.setitem(sys.modules, "__main__", module)
    text = page.read_text(encoding="utf-8")
    promised = {i: line for i, line in enumerate(text.splitlines(), 1) if EXACT.search(line)}

    def check(result="", *more, **options):
        print(result, *more, **options)
        if line := promised.pop(inspect.currentframe().f_back.f_lineno, None):
            assert_as_promised(result, line)

    module.print = check
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(2))
        code = compile(padding + block[2], str(page), "exec")
        if not block[1]:
            exec(code, vars(module))
    assert not promised
