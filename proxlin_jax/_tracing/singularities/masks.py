"""Masks over an array's entries. An empty or full one is a `bool`, and adds no operation."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..expressions import Node

# A node's value is a Boolean array that broadcasts to the array.
Mask = Node | bool


def as_node(mask: Mask) -> Node:
    """Return a mask as an expression."""
    return Node(lambda: np.bool_(mask)) if isinstance(mask, bool) else mask


def where(condition: Callable[..., Any], *nodes: Node) -> Mask:
    """Return the entries at which the nodes' values meet a condition.

    The condition must also work on NumPy arrays, since it is evaluated at once on literals.
    """
    if all(node.literal is not None for node in nodes):
        return bool(condition(*(np.asarray(node.literal) for node in nodes)))
    return Node(lambda *values: condition(*map(jnp.asarray, values)), nodes)


def both(*masks: Mask) -> Mask:
    """Return the intersection."""
    return _combined(masks, operator.and_, deciding=False)


def either(*masks: Mask) -> Mask:
    """Return the union."""
    return _combined(masks, operator.or_, deciding=True)


def outside(mask: Mask) -> Mask:
    """Return the complement."""
    return not mask if isinstance(mask, bool) else Node(operator.invert, [mask])


def _combined(masks: tuple[Mask, ...], combine: Any, *, deciding: bool) -> Mask:
    if any(mask is deciding for mask in masks):
        return deciding
    nodes = [mask for mask in dict.fromkeys(masks) if isinstance(mask, Node)]
    if len(nodes) < 2:
        return nodes[0] if nodes else not deciding
    return Node(lambda *values: functools.reduce(combine, values), nodes)


def filled(mask: Mask, like: Node) -> Node:
    """Return a mask with the full shape of a node."""
    return Node(lambda value: jnp.broadcast_to(value, like.aval.shape), [as_node(mask)])
