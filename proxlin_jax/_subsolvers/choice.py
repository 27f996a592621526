"""Choosing subsolvers from the structure and size of a problem."""

from typing import NamedTuple

from .._functions.term import Term
from .._linearization.smooth_map import SmoothMap
from .direct import Direct
from .fast_gradient import FastGradient
from .interior_point import InteriorPoint
from .model import Subsolver
from .newton import Newton
from .proximal_step import ProximalStep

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


def fits_densely(c: SmoothMap) -> bool:
    """Tell whether a dense subsolver's arrays are small enough."""
    m, n = c.shape
    return n * (m + n) <= _MOST_DENSE_ENTRIES


def exact_subsolver(c: SmoothMap, h: Term, g: Term | None) -> Subsolver:
    """Return the subsolver that reaches full accuracy at least cost."""
    if h.function._is_linear and c.has_products:
        return ProximalStep()
    if fits_densely(c) or not c.has_products:
        return dense_subsolver(h, g)
    return FastGradient(max_steps=100_000)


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
    n = c.shape[1]
    if n < _FEWEST_UNKNOWNS_FOR_PRODUCTS or not c.has_products:
        return Plan(None, dense_subsolver(h, g))
    if not fits_densely(c):
        return Plan(FastGradient(), None)
    # One dense solve costs about as much as `n` products.
    return Plan(FastGradient(max_steps=n), dense_subsolver(h, g))
