"""The manual's examples run, its links lead somewhere, and it names the whole public surface."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torchbidir as tb

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def title(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


# The page on Sionna has tests of its own, which skip without it.
@pytest.mark.parametrize("page", [p for p in PAGES if examples(p) and p.stem != "sionna"], ids=title)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": page.stem}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=title)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in tb.__all__ if not re.search(rf"`{name}\b", reference)] == []
    assert [name for name in tb.__all__ if ">>>" not in (getattr(tb, name).__doc__ or "")] == []


def test_type_checkers_see_every_public_name():
    nodes = ast.walk(ast.parse(Path(tb.__file__).read_text(encoding="utf-8")))
    imported = [
        name.name
        for node in nodes
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torchbidir")
        for name in node.names
    ]
    assert sorted(imported) == tb.__all__


def test_building_a_receiver_loads_nothing_heavy():
    script = (
        "import sys, torchbidir as tb; assert 'torch' not in sys.modules; tb.BidirectionalCG(); tb.Uplink();"
        "print({'lightning', 'matplotlib', 'numba', 'triton'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-W", "error", "-c", script], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("set()\n", "")
