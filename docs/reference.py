"""Write the API reference from the docstrings: `python -m docs.reference`."""

import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import proxlin_jax as pl

PAGE = Path(__file__).with_name("reference.md")
# Each section's title, and the private modules whose public names it lists.
_SECTIONS = {
    "Entry points": ("_entry", "_fitting", "_plots"),
    "Results": ("_solution", "_core"),
    "Convex functions": ("_functions",),
    "Kinds of `c`": ("_linearization",),
    "Manifolds": (),
    "Methods": ("_methods", "_paper"),
    "Subsolvers": ("_subsolvers", "_paper.schemes"),
}
_RESULTS = (pl.Solution, pl.State, pl.Counts, pl.Status, Warning, tuple)


def _signature(name: str, value: Any) -> str:
    if inspect.isclass(value) and (issubclass(value, _RESULTS) or inspect.isabstract(value)):
        return name
    parts = []
    for parameter in inspect.signature(value).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        text = str(parameter.replace(annotation=parameter.empty))
        parts += [] if text == "self" else [re.sub(r"=<.*", "=...", text)]
    return f"{name}({', '.join(parts)})"


def _markdown(docstring: str) -> str:
    blocks = []
    for block in docstring.split("\n\n"):
        title, _, body = block.partition("\n")
        if title.startswith(">>>"):
            block = f"```pycon\n{block}\n```"
        elif title in ("Args:", "Attributes:"):
            block = re.sub(r"^([\w*]+):", r"- `\1`:", textwrap.dedent(body), flags=re.MULTILINE)
        elif title == "Returns:":
            block = f"Returns: {textwrap.dedent(body)}"
        blocks.append(block)
    return "\n\n".join(blocks)


def _entry(name: str, value: Any) -> str:
    text = f"### {name}\n\n`{_signature(name, value)}`\n\n{_markdown(inspect.getdoc(value))}"
    members = [
        f"- `.{_signature(key, member) if callable(member) else key}`: {summary}"
        for key, member in (vars(value) if inspect.isclass(value) else {}).items()
        if not key.startswith(("_", "tree_"))
        and (inspect.isfunction(member) or isinstance(member, property))
        and (summary := " ".join((inspect.getdoc(member) or "").split("\n\n")[0].split()))
    ]
    return "\n\n".join([text, "\n".join(members)] if members else [text])


def _section(value: Any) -> str:
    """Return the last section that lists the value's module."""
    if value in (pl.Manifold, pl.UnitVector):
        return "Manifolds"
    module = value.__module__.partition(".")[2]
    return [title for title, modules in _SECTIONS.items() if module.startswith(modules)][-1]


def page() -> str:
    """Return the reference."""
    parts = ["# API reference\n\n`make reference` writes this page from the docstrings."]
    values = {name: getattr(pl, name) for name in pl.__all__}
    names = sorted(values, key=lambda name: (name[0].isupper(), name))
    for title in _SECTIONS:
        chosen = [name for name in names if _section(values[name]) == title]
        parts += [f"## {title}", *(_entry(name, values[name]) for name in chosen)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
