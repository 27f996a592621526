"""The examples in the README and the manual, and what the manual says of the package."""

import contextlib
import re
from pathlib import Path

import jax
import pytest

import proxlin_jax as pl
from docs import reference

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# A block of text right after an example is what it prints. Without one it must print nothing.
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)
EXAMPLES = {
    f"{page.name}-{k}": example
    for page in PAGES
    for k, example in enumerate(EXAMPLE.findall(page.read_text("utf-8")))
}


@pytest.mark.parametrize(("code", "output"), EXAMPLES.values(), ids=EXAMPLES)
@pytest.mark.slow(but=["README.md-0"])
def test_example(code, output, tmp_path, capsys):
    with contextlib.chdir(tmp_path), jax.enable_x64("jax_enable_x64" in code):
        exec(code, {"__name__": "example"})
    assert capsys.readouterr().out == output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_reference_is_current_and_complete():
    text = reference.PAGE.read_text("utf-8")
    assert text == reference.page(), "Run `make reference`."
    assert sorted(re.findall(r"^### (.*)", text, re.MULTILINE)) == sorted(pl.__all__)


def test_imports_follow_the_layers_of_the_architecture():
    rows = re.findall(r"^\| (`_.*?) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M)
    layers = re.findall(r"\w+", " ".join(rows))
    for path in (ROOT / "proxlin_jax").rglob("[!_]*.py"):
        own, *inside = path.relative_to(ROOT / "proxlin_jax").parts
        pattern = rf"from \.{{{len(inside) + 1}}}(\w+)"
        for imported in re.findall(pattern, path.read_text("utf-8")):
            assert layers.index(imported) < layers.index(own), path
