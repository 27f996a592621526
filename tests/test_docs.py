"""The examples in the README and the manual, and what the manual says of the package."""

import re
from pathlib import Path

import jax
import pytest

import proxlin_jax as pl
from docs import reference

ROOT = Path(__file__).parent.parent
EXAMPLES = {
    f"{page.name}-{k}": code
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    for k, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("code", EXAMPLES.values(), ids=EXAMPLES)
def test_example(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64("jax_enable_x64" in code):
        exec(code, {"__name__": "example"})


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
