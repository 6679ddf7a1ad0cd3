"""The manual's examples run, and its reference is complete."""

import doctest
import importlib
import re

import pytest
from support import ROOT

import fe_ddtv

BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
WITH_EXAMPLES = [page for page in PAGES if "```python" in page.read_text("utf-8")]


# An example must not give options that its solver warns about.
@pytest.mark.filterwarnings("error:.*has no use for")
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    blocks = list(BLOCK.finditer(text))
    assert len(blocks) == text.count("```python"), "a block is indented, and would not be run"
    for block in blocks:
        # With these empty lines a traceback shows the page's own.
        source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(source, str(page), "exec"), namespace)


def test_the_reference_has_the_public_names():
    listed = re.findall(
        r"^\.\. auto\w+:: (\w+)(?:\(\))?$", (ROOT / "docs/api.md").read_text("utf-8"), re.M
    )
    assert sorted(listed) == [name for name in dir(fe_ddtv) if not name.startswith("_")]


def test_the_readme_links_to_every_page_and_to_nothing_that_is_missing():
    links = {ROOT / link for link in re.findall(r"\]\(([^):#]+)[)#]", PAGES[0].read_text("utf-8"))}
    assert [link for link in links if not link.exists()] == []
    assert set(PAGES[1:]) - links == {ROOT / "docs/index.md"}


@pytest.mark.parametrize(
    "path",
    [path for path in ROOT.glob("fe_ddtv/**/*.py") if ">>>" in path.read_text("utf-8")],
    ids=lambda path: path.stem,
)
def test_the_examples_in_docstrings_run(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


def test_the_table_of_models_has_the_default_weights():
    rows = re.findall(
        r"^\| \[.*`(\w+)\(f\)` \| ([\d.]+)(?: R²)? \|$",
        (ROOT / "docs/models.md").read_text("utf-8"),
        re.M,
    )
    assert [name for name, _ in rows] == ["L1", "ChanVese"]
    assert all(getattr(fe_ddtv, name).default_weight == float(weight) for name, weight in rows)
