"""The manual's code runs, and its links lead somewhere."""

import re
from pathlib import Path

import jax
import pytest

import jaxvr

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = (
    "conditioning",
    "derivatives",
    "distributions",
    "importance-sampling",
    "long-runs",
    "multilevel",
    "studies",
)


def code_blocks(page):
    """A block with a title needs several processes, and `test_distributed.py` runs it."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.stem in SLOW_PAGES))
        for page in filter(code_blocks, PAGES)
    ],
    ids=lambda page: page.name,
)
def test_the_code_runs_with_no_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    try:
        for block in code_blocks(page):
            exec(compile(block, page.name, "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", False)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_every_page_name_and_status_is_listed():
    text = {page.name: page.read_text(encoding="utf-8") for page in PAGES}
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in text["README.md"]] == []
    names = [*jaxvr.__all__, *jaxvr.dist.__all__, *jaxvr.finance.__all__]
    assert [name for name in names if not re.search(rf"`(jaxvr\.)?{name}\b", text["api.md"])] == []
    assert [status for status in jaxvr.Status if f"`{status.name}`" not in text["statuses.md"]] == []
