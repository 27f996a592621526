"""Stopping the derivative at the entries where it is known to be zero.

`select(mask, stop_gradient(v), v)` has the value of `v`, and discards at the masked entries any
derivative that arrives, NaN included, in both modes and to any order. It is placed where:

- a constant sits on a singularity, as in `sqrt(D * x)` at `x = 0`;
- a function has levelled off, as in `1 / (1 + exp(z))` once `exp` overflows;
- a value that may be NaN or infinite has no effect, because it only feeds such a function or is in
  the branch of a `where` that is not taken.
"""

import collections
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ..expressions import Node, in_order
from ..primitives import REARRANGING, names
from .constancy import Analysis, chosen, levelling_operand
from .masks import Mask, as_node, both, either, filled, outside, where

# These turn a zero cotangent into a zero, whatever their operands are.
_LINEAR = names(
    "add add_any sub neg select_n convert_element_type copy real imag complex conj pvary"
)
_TRANSPOSED = (REARRANGING | {"reduce_sum"}) - names("pad split unstack")


def with_cuts(
    outputs: Sequence[Node], facts: Analysis, revised: Callable[[Node], Any]
) -> list[Node]:
    """Return the outputs with guarded derivatives, or the same nodes if they need no guard.

    `revised` returns the function with which to compute a node.
    """
    order = in_order(outputs)
    singular = {node: _singular(node, facts) for node in order}
    cuts = _unused_operands(order, outputs, facts, singular)
    new: dict[Node, Node] = {}
    for node in order:
        inputs, function = [new[operand] for operand in node.inputs], revised(node)
        for k, operand in enumerate(node.inputs):
            mask = either(cuts.get((node, k), False), singular[node])
            if mask is not False and operand.literal is None and operand.is_of(jnp.inexact):
                inputs[k] = _cut(inputs[k], mask, node)
        if node.name == "div" and _may_overflow(node.inputs[1], facts):
            function = _quotient
        unchanged = function is node.function and inputs == list(node.inputs)
        result = node if unchanged else dataclasses.replace(node, function=function, inputs=inputs)
        new[node] = result if singular[node] is False else _cut(result, singular[node], node)
    return [new[node] for node in outputs]


def _cut(value: Node, mask: Mask, like: Node) -> Node:
    def cut(value: Any, mask: Any) -> Any:
        value, mask = (jnp.broadcast_to(array, like.aval.shape) for array in (value, mask))
        return jax.lax.select(mask, jax.lax.stop_gradient(value), value)

    return Node(cut, [value, as_node(mask)])


def _may_overflow(node: Node, facts: Analysis) -> bool:
    return facts[node].huge and facts[node].constant is not True and node.is_of(jnp.floating)


def _singular(node: Node, facts: Analysis) -> Mask:
    """Return the entries that are constant, but whose first or second derivative is `0 * inf`."""
    if not node.is_elementwise or facts[node].constant is True:
        return False
    name, a, b = node.name, node.inputs[0], node.inputs[-1]
    if name in ("sqrt", "cbrt"):
        return facts.fixed_at(0, a)
    if name in ("igamma", "igammac"):
        return facts.fixed_at(0, b)
    if name in ("acos", "asin", "acosh"):
        return both(facts[a].constant, where(lambda a: abs(a) == 1, a))
    if name in ("atan2", "xlogy()"):
        return both(facts.fixed_at(0, a), facts.fixed_at(0, b))
    if name == "pow":
        steep = both(facts.fixed_at(0, a), where(lambda b: (b.real > 0) & (b.real < 2), b))
        trivial = both(facts.fixed_at(0, b), where(lambda a: a == 0, a), b.is_of(jnp.inexact))
        # JAX itself takes care of the exponent's derivative at a base of 0.
        at_zero = both(either(steep, trivial), facts[a].constant is not True)
        return either(at_zero, facts.vanishing_power(node))
    return False


def _without_effect(node: Node, position: int, facts: Analysis) -> Mask:
    """Return the entries at which an elementwise operation ignores changes of an operand."""
    operand = node.inputs[position]
    if node.name == "select_n":
        return outside(chosen(node, position))
    if node.name in ("max", "min"):
        return chosen(node, 1 - position) if node.is_of(jnp.floating) else False
    if position != levelling_operand(node) or not facts[operand].huge:
        return False
    limits = jnp.finfo(node.aval.dtype)
    large, tiny = np.sqrt(limits.max), limits.tiny

    def is_level(x: Any, y: Any) -> Any:
        # The slope of a quotient or a power is about y / x, and here it underflows.
        is_power = node.name in ("div", "pow", "integer_pow", "rsqrt")
        return (abs(x) > large) & (abs(y) < (tiny * abs(x) if is_power else jnp.inf))

    accidental = both(facts[operand].pole, where(lambda x: abs(x) == jnp.inf, operand))
    return both(where(is_level, operand, node), outside(accidental))


def _unused_operands(
    order: list[Node], outputs: Sequence[Node], facts: Analysis, singular: dict[Node, Mask]
) -> dict[tuple[Node, int], Mask]:
    """Work back from the outputs, and return the entries at which to cut each operand."""
    uses: dict[Node, list[Mask]] = collections.defaultdict(list, {o: [False] for o in outputs})
    cuts = {}
    for node in reversed(order):
        has_derivative = node.aval is None or node.is_of(jnp.inexact)
        if facts[node].constant is True or not has_derivative or not uses[node]:
            continue
        unused = both(*uses[node]) if facts[node].irregular else False
        for k, operand in enumerate(node.inputs):
            mask = unused
            if node.is_elementwise and operand.is_of(jnp.inexact):
                if facts[operand].irregular and facts[operand].constant is not True:
                    mask = either(mask, _without_effect(node, k, facts))
                if facts[operand].huge:
                    mask = either(mask, singular[node])
                if node.name not in _LINEAR:
                    cuts[node, k] = mask
            uses[operand].append(_pulled_back(mask, node, k))
    return cuts


def _pulled_back(mask: Mask, node: Node, position: int) -> Mask:
    """Return the entries of an operand that affect only the masked entries of the result."""
    operand = node.inputs[position]
    if mask is False or not operand.is_of(jnp.inexact):
        return False
    shape = operand.aval.shape
    if node.is_elementwise and shape == node.aval.shape:
        return mask
    if not (node.is_elementwise or node.name in _TRANSPOSED):
        return False

    def spread(entries: Any) -> Any:
        if node.is_elementwise:
            return jnp.broadcast_to(entries, node.aval.shape)
        blanks = [jnp.zeros(other.aval.shape, jnp.float32) for other in node.inputs]
        return node.function(*blanks[:position], entries, *blanks[position + 1 :])

    def pull(mask: Any) -> Any:
        used = (~mask).astype(jnp.float32)
        return jax.vjp(spread, jnp.zeros_like(used, shape=shape))[1](used)[0] == 0

    return Node(pull, [filled(mask, node)])


@jax.custom_jvp
def _quotient(a: Any, b: Any) -> Any:
    """`a / b`, with derivatives that form no power of `b`, which could overflow or underflow."""
    return jax.lax.div(a, b)


def _quotient_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (_, b), (da, db), y = primals, tangents, _quotient(*primals)
    if isinstance(db, SymbolicZero):
        return y, _like(da / b, y)
    # d(a / b) = (s da − y s db) / (s b) for any constant s. With s = 1 / |b|, s b is about ±1.
    limits = jnp.finfo(y.dtype)
    size = jnp.clip(jnp.abs(jax.lax.stop_gradient(b)), 4 * limits.tiny, limits.max / 8)
    scale = 1 / size
    change = -y * (scale * db) if isinstance(da, SymbolicZero) else scale * da - y * (scale * db)
    return y, _like(change * (1 / (scale * b)), y)


def _like(tangent: Any, y: Any) -> Any:
    return jnp.broadcast_to(tangent, y.shape)


_quotient.defjvp(_quotient_jvp, symbolic_zeros=True)
