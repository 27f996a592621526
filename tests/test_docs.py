"""The examples in the README and the manual."""

import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent
EXAMPLES = {
    f"{page.name}-{k}": code
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    for k, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("code", EXAMPLES.values(), ids=EXAMPLES)
def test_example(code):
    with jax.enable_x64("jax_enable_x64" in code):
        exec(code, {"__name__": "example"})
