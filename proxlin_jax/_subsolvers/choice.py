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
    # For a smooth `h`, Newton's method starts from the answer's neighbourhood; a barrier cannot.
    candidates = [Direct()] if h.is_smooth else [InteriorPoint()]
    return next((c for c in candidates if c._misfit(h, g) is None), Newton())


def plan(c: SmoothMap, h: Term, g: Term | None, chosen: Subsolver | None) -> Plan:
    """Choose the subsolvers, or check the one that the user has `chosen`."""
    if chosen is not None:
        needs = chosen._misfit(h, g)
        if not (chosen._needs_matrix or c.has_products):
            needs = "a `c` that `jax.vjp` can differentiate"
        if needs is not None:
            raise ValueError(
                f"The `subsolver` {type(chosen).__name__} needs {needs}. Use `Newton()`, or leave "
                "the choice to the method."
            )
        return Plan(None, chosen) if chosen._needs_matrix else Plan(chosen, None)
    m, n = c.shape
    if n < _FEWEST_UNKNOWNS_FOR_PRODUCTS or not c.has_products:
        return Plan(None, dense_subsolver(h, g))
    if n * (m + n) > _MOST_DENSE_ENTRIES:
        return Plan(FastGradient(), None)
    # One dense solve costs about as much as `n` products.
    return Plan(FastGradient(max_steps=n), dense_subsolver(h, g))
