"""Every Python block of the README and the manual runs, in one namespace for each page.

Where a comment gives the exact value of what a line prints, the two must agree.
"""

import inspect
import re
import sys
import types
from pathlib import Path

import pytest

from tests.stats import Z

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(<!-- not run: needs a (?:cluster|GPU) -->\s*)?```python\n(.*?)```", re.DOTALL)
EXACT = re.compile(r"# The exact \w+ is (\S+)\.$")
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if "```python" in page.read_text(encoding="utf-8")
]


def _marked(page):
    marks = [pytest.mark.heavy] if page.name == "first-passage.md" else []
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.slow
@pytest.mark.parametrize("page", [_marked(page) for page in PAGES])
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("__main__")  # As in a script, so that its functions can be pickled.
    monkeypatch.setitem(sys.modules, "__main__", module)
    text = page.read_text(encoding="utf-8")
    lines = enumerate(text.splitlines(), 1)
    promised = {i: float(found[1]) for i, line in lines if (found := EXACT.search(line))}

    def check(result="", *more, **options):
        print(result, *more, **options)
        if (exact := promised.pop(inspect.currentframe().f_back.f_lineno, None)) is not None:
            assert result.reliable and abs(result.value - exact) < Z * result.std_error

    module.print = check
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(2))
        code = compile(padding + block[2], str(page), "exec")
        if not block[1]:
            exec(code, vars(module))
    assert not promised
