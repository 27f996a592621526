"""Looking inside traced programs."""

from collections.abc import Callable, Iterator
from typing import Any

import jax


def equations(node: Any) -> Iterator[Any]:
    """Yield every equation of a jaxpr, including those of its loops, branches and calls."""
    if isinstance(node, list | tuple):
        for item in node:
            yield from equations(item)
    for equation in getattr(node, "eqns", ()):
        yield equation
        yield from equations(list(equation.params.values()))


def can_trace(function: Callable[..., Any], *arguments: Any) -> bool:
    """Tell whether a derivative of a function that is known to trace can be compiled."""
    try:
        jaxpr = jax.make_jaxpr(function)(*arguments)
    except (TypeError, ValueError, NotImplementedError):
        return False
    # Forward mode through a `custom_vjp` traces to this primitive, and fails only when lowered.
    return all(equation.primitive.name != "custom_lin" for equation in equations(jaxpr))
