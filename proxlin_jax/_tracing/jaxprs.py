"""Looking inside traced programs."""

import dataclasses
import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax

_largest: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


def equations(node: Any) -> Iterator[Any]:
    """Yield every equation of a jaxpr, including those of its loops, branches and calls."""
    if isinstance(node, list | tuple):
        for item in node:
            yield from equations(item)
    for equation in getattr(node, "eqns", ()):
        yield equation
        yield from equations(list(equation.params.values()))


def largest_array(node: Any) -> int:
    """Return the size of the largest array that a jaxpr computes, at any depth."""
    if isinstance(node, list | tuple):
        return max(map(largest_array, node), default=0)
    if not hasattr(node, "eqns"):
        return 0
    if node not in _largest:
        shapes = (getattr(v.aval, "shape", ()) for equation in node.eqns for v in equation.outvars)
        sizes = [size for size in map(math.prod, shapes) if isinstance(size, int)]
        _largest[node] = max([*sizes, largest_array([[*e.params.values()] for e in node.eqns])])
    return _largest[node]


def can_trace(function: Callable[..., Any], *arguments: Any) -> bool:
    """Tell whether `function`, a derivative of code that JAX can trace, can also be compiled."""
    try:
        jaxpr = jax.make_jaxpr(function)(*arguments)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return not any(map(_fails_when_lowered, equations(jaxpr)))


def _fails_when_lowered(equation: Any) -> bool:
    # Forward mode through a `custom_vjp` traces to this primitive.
    if equation.primitive.name == "custom_lin":
        return True
    # If an argument in a custom rule's `nondiff_argnums` is traced, its tracer leaks into the
    # constants of the next derivative. On JAX 0.10 that happens in `exp1` and `expn`.
    constants = (a for body in equation.params.values() for a in getattr(body, "consts", ()))
    return any(isinstance(constant, jax.core.Tracer) for constant in constants)


def linearize(function: Callable[[Any], Any], x: Any) -> Callable[[Any], Any]:
    """Return the derivative of `function` at `x` as a linear map, even without a forward mode."""
    return value_and_derivative(function, x)[1]


def value_and_derivative(function: Callable[[Any], Any], x: Any) -> tuple[Any, Any]:
    """Return `function(x)`, and the linear map that `linearize` returns."""
    if can_trace(lambda x: jax.jvp(function, (x,), (x,)), x):
        return jax.linearize(function, x)
    y, pullback = jax.vjp(function, x)
    # The pullback is linear, so its own pullback is the derivative.
    pushforward = jax.vjp(pullback, jax.tree.map(jax.numpy.zeros_like, y))[1]
    return y, lambda v: pushforward((v,))[0]


def hoist(function: Callable[..., Any], *arguments: Any) -> tuple["Hoisted", list[Any]]:
    """Return `function` with the arrays that it captures as a first argument, and those arrays."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    # From JAX 0.12 on a jaxpr holds the values of its constants, and so would keep tracers alive.
    jaxpr = traced.jaxpr
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return Hoisted(jaxpr, jax.tree.structure(shapes)), list(traced.consts)


@dataclasses.dataclass(frozen=True, eq=False)
class Hoisted:
    """A traced function that captures nothing."""

    jaxpr: Any
    structure: Any

    def __call__(self, captured: list[Any], *arguments: Any) -> Any:
        """Evaluate it."""
        leaves = jax.core.eval_jaxpr(self.jaxpr, [], *captured, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.structure, leaves)
