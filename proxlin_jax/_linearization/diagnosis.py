"""Saying where a solve met NaN or infinity."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.trees import PyTree
from .._runtime.cache import SMALL
from .._runtime.sharding import with_inferred_sharding
from .._solution import Solution
from .._tracing.jaxprs import linearize
from .problem import Problem

# The name of `c(x)` in messages, or one name for each part if `c(x)` is a tuple.
Names = str | tuple[str, ...]

_MOST_NAMED = 3
# Without a reverse mode, `Jᵀ 1` needs the whole Jacobian, so it is skipped beyond this many
# entries.
_MOST_ENTRIES = 2**20


def diagnosis(problem: Problem, solution: Solution, names: Names) -> str:
    """Return a sentence that names the entries to blame for the status NONFINITE."""
    if any(not np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution.x)):
        start = listed(problem._x0, "x")
        return f"The start is not finite: {start}." if start else "The last point is not finite."
    y = with_inferred_sharding(value_of_c, problem, solution.x)
    if values := listed(y, names):
        return f"At the returned `x`, {values}."
    rows, columns = with_inferred_sharding(_slopes, problem, solution.x)
    rows, columns = listed(rows, names, values=False), listed(columns, "x", values=False)
    if rows or columns:
        subject = f" of {rows}" * bool(rows) + f" with respect to {columns}" * bool(columns)
        return f"At the returned `x`, the values are finite but not the derivative{subject}."
    largest = max(np.abs(leaf).max(initial=0) for leaf in jax.tree.leaves(y))
    entries = listed(y, names, lambda leaf: np.abs(leaf) == largest)
    return (
        "At the returned `x`, the values and their derivatives are finite, so the loss or the step "
        f"may have overflowed. The entries of largest magnitude: {entries}."
    )


@SMALL
def value_of_c(problem: Problem, x: PyTree) -> PyTree:
    """Return `c(x)`."""
    return problem.c(x)


@SMALL
def _slopes(problem: Problem, x: PyTree) -> tuple[PyTree, PyTree]:
    """Return `J 1` and `Jᵀ 1`, which are not finite in the rows and columns where `J` is not."""
    composite = problem._composite()
    c, x_layout, y_layout = composite.c, composite.x_layout, composite.h.layout
    point = x_layout.flatten(x)
    rows, columns = linearize(c, point)(jnp.ones_like(point)), jnp.zeros_like(point)
    if c.has_products or np.prod(c.shape) <= _MOST_ENTRIES:
        columns = c.pull(point, jnp.ones_like(rows))
    return y_layout.unflatten(rows), x_layout.unflatten(columns)


def listed(
    tree: PyTree,
    names: Names,
    is_bad: Callable[[Any], Any] = lambda leaf: ~np.isfinite(leaf),
    *,
    values: bool = True,
) -> str:
    """Name the first few entries for which `is_bad` holds, and count the rest."""
    parts = [(names, tree)] if isinstance(names, str) else zip(names, tree, strict=True)
    found: list[str] = []
    count = 0
    for name, part in parts:
        for path, leaf in jax.tree.leaves_with_path(jax.device_get(part)):
            places = np.flatnonzero(is_bad(leaf))
            count += places.size
            for place in places[: _MOST_NAMED - len(found)]:
                index = [int(k) for k in np.unravel_index(place, np.shape(leaf))]
                value = f" is {np.ravel(leaf)[place]:.3g}" if values else ""
                found.append(f"{name}{jax.tree_util.keystr(path)}{index or ''}{value}")
    return ", ".join(found) + (f" (and {count - len(found)} more)" if count > len(found) else "")
