"""Every Python block of the README and the manual runs, in one namespace for each page."""

import re
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(<!-- not run: needs a (?:cluster|GPU) -->\s*)?```python\n(.*?)```", re.DOTALL)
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
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(2))
        code = compile(padding + block[2], str(page), "exec")
        if not block[1]:
            exec(code, vars(module))
    plt.close("all")
