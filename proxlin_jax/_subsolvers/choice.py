"""Choosing subsolvers from the structure and size of a problem."""

from typing import NamedTuple

import jax

from .._core import routing
from .._functions.term import Term
from .._linearization.smooth_map import SmoothMap
from .active_set.method import ActiveSet
from .conjugate.subsolver import ConjugateGradient
from .direct import Direct
from .fast_gradient import FastGradient
from .interior_point import InteriorPoint
from .model import Subsolver
from .newton import Newton
from .proximal_step import ProximalStep


class Plan(NamedTuple):
    """The subsolvers of a solve. With both, `dense` takes over if `free` proves slow."""

    free: Subsolver | None
    dense: Subsolver | None

    @property
    def first(self) -> Subsolver:
        """The one that starts."""
        first = self.free or self.dense
        assert first is not None
        return first


def _dense_subsolver(h: Term, g: Term | None) -> Subsolver:
    """Return the best subsolver that factorises the Jacobian."""
    # For a smooth `h`, prefer Newton's method: unlike an interior-point method, it can start warm.
    candidates = [Direct()] if h.is_smooth else [InteriorPoint()]
    return next((c for c in candidates if c._unsupported(h, g) is None), Newton())


def _warm_subsolver(c: SmoothMap, h: Term, g: Term | None) -> Subsolver:
    """Return the best subsolver that factorises, for a sequence of similar models.

    The active-set method is best where solutions tend to be vertices. That needs at least as many
    residuals as unknowns, auxiliary ones included. It also rules out a linear part in `h`, since
    the minimum is then usually set by the curvature of `c`.
    """
    (m, n), fitting = c.shape, c.pattern is None and not h.function._has_linear_part
    if fitting and not h.is_smooth and ActiveSet()._unsupported(h, g) is None:
        slots = n + jax.eval_shape(h.plq).cost.size
        if slots <= min(m, routing.MOST_SLOTS):
            return ActiveSet()
    return _dense_subsolver(h, g)


def is_small(m: int, n: int) -> bool:
    """Tell whether a Jacobian of this shape is always factorised."""
    return n < routing.FEWEST_UNKNOWNS_FOR_PRODUCTS and n * (m + n) <= routing.MOST_FORCED_ENTRIES


def fits_densely(c: SmoothMap) -> bool:
    """Tell whether a subsolver that factorises has small enough arrays."""
    m, n = c.shape
    return c.pattern is not None or is_small(m, n) or n * (m + n) <= routing.MOST_DENSE_ENTRIES


def _factorizing(c: SmoothMap, subsolver: Subsolver) -> Plan:
    m, n = c.shape
    if c.pattern is None and n * (m + n) > (limit := routing.MOST_FORCED_ENTRIES):
        raise ValueError(
            f"A dense solve of {n} unknowns and {m} residuals needs arrays of {n * (m + n):,} "
            f"numbers, and the memory limit is {limit:,}. Pass `sparse=True`, or "
            "solve matrix-free: leave the subsolver to the method, or choose `FastGradient()`. "
            "That needs a `c` that `jax.vjp` can differentiate."
        )
    return Plan(None, subsolver)


def exact_subsolver(c: SmoothMap, h: Term, g: Term | None) -> Subsolver:
    """Return the subsolver that reaches full accuracy at least cost."""
    if h.function._is_linear and c.has_products:
        return ProximalStep()
    if fits_densely(c) or not c.has_products:
        return _dense_subsolver(h, g)
    return FastGradient(max_steps=100_000)


def minibatch_subsolver(c: SmoothMap) -> Subsolver | None:
    """Return a cheap subsolver for a step that is noisy anyway, or None for the exact one."""
    many = c.shape[1] >= routing.FEWEST_UNKNOWNS_FOR_PRODUCTS
    return FastGradient(max_steps=50) if many and c.has_products else None


def plan(c: SmoothMap, h: Term, g: Term | None, chosen: Subsolver | None) -> Plan:
    """Choose the subsolvers, or check the one that the user has `chosen`."""
    if chosen is not None:
        needs = chosen._unsupported(h, g)
        if not (chosen._needs_matrix or c.has_products):
            needs = "a `c` that `jax.vjp` can differentiate"
        if needs is not None:
            raise ValueError(
                f"The `subsolver` {type(chosen).__name__} needs {needs}. Use `Newton()`, or leave "
                "the choice to the method."
            )
        return _factorizing(c, chosen) if chosen._needs_matrix else Plan(chosen, None)
    n = c.shape[1]
    free = ConjugateGradient if ConjugateGradient()._unsupported(h, g) is None else FastGradient
    if not fits_densely(c) and c.has_products:
        return Plan(free(), None)
    if n < routing.FEWEST_UNKNOWNS_FOR_PRODUCTS or c.pattern is not None or not c.has_products:
        return _factorizing(c, _warm_subsolver(c, h, g))
    # One dense solve costs about as much as `n` products.
    return Plan(free(max_steps=n), _dense_subsolver(h, g))
