"""The manual's code runs and prints what its comments say, and its links lead somewhere."""

import ast
import contextlib
import io
import re
from decimal import Decimal
from pathlib import Path

import jax
import pytest

import jaxvr

ROOT = Path(__file__).parent.parent
INSTALLED = Path(jaxvr.__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]?\d+)?"


def number(text):
    return Decimal(text.replace(",", ""))


def claims(comment):
    """Each value in a comment, with half a unit of its last digit. It skips errors and formulas."""
    comment = re.sub(rf"± {NUMBER}|\(\d+%\)|from {NUMBER}", "", comment.replace("−", "-"))
    values = [] if re.search(r" [·/*] ", comment) else map(number, re.findall(NUMBER, comment))
    return [(float(value), 10.0 ** value.as_tuple().exponent / 2) for value in values]


def printed(text, share):
    """Each printed value, with 4.5 standard errors if it has an interval, or else this `share` of it."""
    interval = rf" ± (?P<half>{NUMBER})| \[(?P<low>{NUMBER}), (?P<high>{NUMBER})\]"
    for match in re.finditer(rf"(?P<value>{NUMBER})(?:{interval})?(?:\)e(?P<power>[-+]?\d+))?", text):
        parts = {name: float(number(part)) for name, part in match.groupdict().items() if part}
        value, scale = parts["value"], 10 ** parts.get("power", 0)
        half = parts.get("half") or max(abs(parts.get(end, value) - value) for end in ("low", "high"))
        yield scale * value, scale * (4.5 / 1.96 * half or share * abs(value))


def unmet(comment, text):
    """The values in a comment that nothing printed agrees with."""
    found = list(printed(re.sub(r"\d+%", "", text), 0.1 if "about" in comment else 0.02))
    agrees = lambda claim, rounding: any(abs(claim - value) <= rounding + error for value, error in found)
    return [claim for claim, rounding in claims(comment) if not agrees(claim, rounding)]


def test_the_rule_tells_right_values_from_wrong_ones():
    assert unmet("about 5.8575 ± 0.0004 (95%)", "5.8571 ± 0.0004 (95%)") == []
    assert unmet("5.8575", "5.8561 ± 0.0004 (95%)") == [5.8575]
    assert unmet("8.84e-5; 9.1e-5", "(8.83 ± 0.04)e-05 (95%)") == [9.1e-5]
    assert unmet("from 4,000 draws; 0.76, -1.0", "0.7631 1.0") == [-1]


def code_blocks(page):
    """A block with a title needs several processes, and `test_distributed.py` runs it."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=() if page.name == "README.md" else pytest.mark.slow)
        for page in filter(code_blocks, PAGES)
    ],
    ids=lambda page: page.name,
)
def test_the_code_runs_with_no_warning_and_prints_what_it_says(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    try:
        for block in code_blocks(page):
            for statement in ast.parse(block).body:
                with contextlib.redirect_stdout(io.StringIO()) as output:
                    exec(compile(ast.Module([statement], []), page.name, "exec"), namespace)
                if text := output.getvalue():
                    comment = block.splitlines()[statement.end_lineno - 1].partition("  # ")[2]
                    assert unmet(comment, text) == [], (comment, text)
    finally:
        jax.config.update("jax_enable_x64", False)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        folder = INSTALLED if path.startswith("jaxvr/") else page.parent
        target = folder / path if path else page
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
