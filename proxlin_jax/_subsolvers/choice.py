"""Choosing subsolvers from the structure and size of a problem."""

from typing import NamedTuple

from .._functions.term import Term
from .._linearization.smooth_map import SmoothMap
from .direct import Direct
from .fast_gradient import FastGradient
from .interior_point import InteriorPoint
from .model import Subsolver
from .newton import Newton

# Below this many unknowns, a factorisation is cheaper than the iterations it would replace.
_FEWEST_UNKNOWNS_FOR_PRODUCTS = 100
# A dense solve holds a few arrays of `n (m + n)` numbers.
_MOST_DENSE_ENTRIES = 2**24


class Plan(NamedTuple):
    """The subsolvers of a solve. With both, `dense` takes over if `free` proves slow."""

    free: Subsolver | None
    dense: Subsolver | None


def dense_subsolver(h: Term, g: Term | None) -> Subsolver:
    """Return the best subsolver that factorises the Jacobian."""
    if h.function._is_quadratic and (g is None or g.function._is_quadratic):
        return Direct()
    if not h.is_smooth and h.has_pieces and (g is None or (g.has_pieces and g.is_diagonal)):
        return InteriorPoint()
    return Newton()


def plan(c: SmoothMap, h: Term, g: Term | None, n: int) -> Plan:
    """Choose the subsolvers for a problem with `n` real unknowns."""
    if n < _FEWEST_UNKNOWNS_FOR_PRODUCTS or not c.has_products:
        return Plan(None, dense_subsolver(h, g))
    if n * (h.layout.size + n) > _MOST_DENSE_ENTRIES:
        return Plan(FastGradient(), None)
    # One dense solve costs about as much as `n` products.
    return Plan(FastGradient(max_steps=n), dense_subsolver(h, g))
