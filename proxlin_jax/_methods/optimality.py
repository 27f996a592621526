"""The one test of success: the KKT conditions, at a point and its dual.

`x` is stationary if `Jᵀ w + v = 0` for subgradients `w` of `h` at `c(x)` and `v` of `g` at `x`. The
test bounds the residual of that equation and the Fenchel gap of `w` and `v`. Each is measured
against sizes found at `x` itself, so neither units nor the path taken can change the verdict.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._core.numerics import divide, epsilon, inner, irregular, magnitude
from .._functions.term import Term
from .._linalg.conjugate_gradients import Linear
from .._linalg.dense import Factor, by_column
from .._linalg.jacobians import Dense, Jacobian, Products
from .._linalg.norms import probe_norms
from .._linearization.point import Point, Scales
from .._linearization.problem import Composite
from .._linearization.smooth_map import SmoothMap

ROUNDING = 4  # The rounding error of `c`, in spacings of its largest terms.
# If the objective is 0 at `x = 0`, its rounding error is this many ε² of its typical size.
_ROUNDING_AT_ZERO = 64.0
# Once rounding stops all progress, a point must pass the test to this, or to ∛ε if that is more.
_ACCEPTABLE_ERROR = 1e-4
# An entry of `c` this much larger than all the active ones cannot have a typical multiplier.
_INACTIVE = 10.0
# As a rule, at least this share of a column's norm lies in the active entries.
_LEAST_COUNTED = 1e-4
# The random products that estimate a norm. The estimate is seldom too low by `_PROBE_MARGIN`.
TEST_PROBES, _PROBE_MARGIN = 4, 10.0


class Candidate(NamedTuple):
    """A point with a dual point `(w, v)`.

    Attributes:
        value: The objective.
        gap: A bound on `h(c) + h*(w) − w·c + g(x) + g*(v) − v·x`.
    """

    h: Term
    point: Point
    scales: Scales
    value: jax.Array
    w: jax.Array
    v: jax.Array
    gap: jax.Array

    def multiplier_sizes(self) -> jax.Array:
        """Return for each entry of `c` the larger of its multiplier and a typical one."""
        h, c = self.h, self.point.c
        if h.is_smooth:
            return jnp.maximum(jnp.abs(self.w), jnp.abs(h.gradient(c)))
        typical = h.weights() * self.scales.w / h.count**0.5
        return jnp.maximum(jnp.abs(self.w), jnp.fmin(typical, self._plausible_multipliers()))

    def _plausible_multipliers(self) -> jax.Array:
        """Limit the multiplier of an entry far larger than all that counts in the objective.

        Such an entry is an inactive constraint or piece. If it is steep, a typical multiplier on it
        would allow a large gradient to pass the test.
        """
        (x, c, _, _, curvature), terms = self.point, self.scales.terms
        counted = jnp.sum(jnp.abs(self.w) * terms + jnp.abs(self.w * c))
        counted += inner(jnp.abs(self.v), jnp.abs(x))
        if curvature is not None:
            counted += inner(jnp.abs(curvature.diagonal() * x), jnp.abs(x))
        distance = jnp.maximum(jnp.abs(c) - epsilon(c) ** 0.5 * terms, 0)
        return divide(_INACTIVE * counted, distance, jnp.inf)

    def sensitivity(self) -> jax.Array:
        """Return `|w|·|J||x| + |v|·|x|`, the effect of a relative change of `x`."""
        through_c = inner(self.multiplier_sizes(), self.scales.terms)
        return through_c + inner(jnp.abs(self.v), jnp.abs(self.point.x))

    def rounding_error(self) -> jax.Array:
        """Return the change of the objective that rounding hides."""
        own = objective_size(self.h, self.scales, self.value)
        own += _ROUNDING_AT_ZERO * epsilon(own) * self.scales.w * self.scales.c
        return epsilon(own) * (ROUNDING * self.sensitivity() + own)


def probes_rows(h: Term, jacobian: Jacobian) -> bool:
    """Tell whether a steep entry of `c` that `h` ignores could inflate the columns' norms."""
    return isinstance(jacobian, Products) and not h.function._is_square


def with_row_terms(candidate: Candidate, jacobian: Jacobian) -> Candidate:
    """Keep the terms of one steep entry from standing in for those of all the others."""
    if not probes_rows(candidate.h, jacobian):
        return candidate
    x, scales = candidate.point.x, candidate.scales
    terms = jnp.fmin(scales.terms, _probed(lambda signs: jacobian.jvp(x * signs), x))
    return candidate._replace(scales=dataclasses.replace(scales, terms=terms))


def _probed(product: Linear, like: jax.Array) -> jax.Array:
    """Return what is almost surely above the norm of each row of a linear map."""
    norms = probe_norms(product, like, jax.random.key(0), TEST_PROBES)
    return _PROBE_MARGIN * norms


def objective_size(h: Term, scales: Scales, value: jax.Array) -> jax.Array:
    """Return the size of the objective, less what outliers add."""
    return jnp.abs(value) if h.function._has_linear_part else scales.w * scales.c


def acceptable_error(rtol: jax.Array) -> jax.Array:
    """Return the tolerance for a point at which rounding allows no more progress."""
    return jnp.maximum(rtol, max(_ACCEPTABLE_ERROR, epsilon(rtol) ** (1 / 3)))


def is_stationary(
    candidate: Candidate, jacobian: Jacobian, curvatures: jax.Array, tolerance: jax.Array
) -> jax.Array:
    """Tell whether each entry of `Jᵀ w + v` is within `tolerance` of the size of its terms.

    `curvatures` is the diagonal of the Hessian of `w·c`. An error in `c` of `ε^¾ |J||x|` counts as
    rounding, as does a gradient that could not visibly change the objective over the size of `x`.
    """
    h, point, scales, value, w, v, gap = candidate
    eps = epsilon(value)
    multipliers = tolerance * candidate.multiplier_sizes()
    if h.function._is_quadratic:
        multipliers += eps**0.75 * h.smoothness() * scales.terms
    if isinstance(jacobian, Products):
        through_c = point.norms * magnitude(divide(multipliers, h.weights()))
        if probes_rows(h, jacobian):
            # By Cauchy and Schwarz, `|J|ᵀ m` is at most `√count` times the norms of `diag(m) J`.
            norms = _probed(lambda signs: jacobian.vjp(multipliers * signs), w)
            through_c = jnp.fmin(through_c, h.count**0.5 * norms)
    else:
        through_c = jacobian.absolute().vjp(multipliers)

    # Where a column vanishes at the solution, it is the curvature that holds the unknown. This term
    # bounds the Newton decrement, `gradient² / curvature`, by `tolerance²` of the objective.
    root = jnp.sqrt(jnp.abs(curvatures))
    depth = jnp.sqrt(objective_size(h, scales, value))
    if h.function._has_linear_part:
        # An entry of `c` whose terms cancel to 0 has the rounding error of those terms.
        depth += ROUNDING * eps ** (1 / 6) * magnitude(root * point.x)
    invisible = divide(candidate.rounding_error(), jnp.abs(point.x))
    if not (h.is_smooth or h.function._has_linear_part):
        # If inactive entries make up nearly all of a column, `x` may be small only because its
        # scale was large. Then allow no gradient on the grounds that `x` is small.
        expected = _LEAST_COUNTED * jnp.abs(value) / scales.c * point.norms
        invisible = jnp.where(through_c < tolerance * expected, 0, invisible)
    rest = tolerance * (jnp.abs(v) + root * depth) + invisible

    most_gap = jnp.maximum(tolerance**2, eps**0.5) * jnp.abs(value)
    most_gap += eps**-0.25 * candidate.rounding_error()
    residual = jacobian.vjp(w) + v
    balanced = jnp.all(jnp.abs(residual) <= through_c + rest)
    if isinstance(jacobian, Dense) and not h.function._has_linear_part:
        balanced &= _balanced_in_every_direction(candidate, jacobian, residual, multipliers, rest)
    # If the allowance has overflowed, any point would pass.
    return balanced & (gap <= most_gap) & jnp.isfinite(most_gap)


def _balanced_in_every_direction(
    candidate: Candidate, jacobian: Dense, residual: jax.Array, errors: jax.Array, rest: jax.Array
) -> jax.Array:
    """Tell whether the residual is `Jᵀ δw + e`, with `δw` about within `errors` and `e` in `rest`.

    An error in one multiplier can explain a gradient only along that row of `J`. A test of each
    entry on its own would miss a descent along a steep row's level set, or between similar columns.
    """
    terms = jacobian.absolute().vjp(jnp.abs(candidate.w)) + jnp.abs(candidate.v) + rest
    inverse = divide(1, terms)

    def relative(factor: ArrayLike) -> jax.Array:
        return by_column(lambda a, k: a * errors * k * factor, jacobian.columns, inverse)

    # Cap each row's error at the size of the terms that it cancels. A larger one would swamp the
    # other rows in the factorisation.
    limit = 1 / jnp.maximum(Dense(relative(1)).row_maxima(), 1)
    floor = divide(rest, terms, 1) + ROUNDING * epsilon(terms)
    energy = Factor.of_recomputed(lambda: relative(limit), floor**2).energy(residual * inverse)
    return ~(energy > candidate.h.count + terms.size)


def is_global_minimum(problem: Composite, candidate: Candidate) -> jax.Array:
    """Apply the test to the dual point 0, whose gap is `h(c) − h(0)` if `h` is least at 0."""
    h, c = candidate.h, candidate.point.c
    if h.function._has_linear_part or (problem.g is not None and not problem.g.function._is_set):
        return jnp.asarray(False)
    if h.function._is_square:
        # Where `c` is 0 to rounding, the bounds' multipliers are rounding errors too. The test in
        # every direction, which a dense Jacobian gets, takes them as exact and so can fail there.
        if problem.g is None or not isinstance(candidate.point.jacobian, Dense):
            return jnp.asarray(False)
        noise = ROUNDING**2 * epsilon(c) * candidate.scales.terms
        return jnp.all((jnp.abs(c) <= noise) & jnp.isfinite(noise) | (h.weights() == 0))
    zero = jnp.zeros_like(c)
    least = h.function._ignores_zeros or jnp.all(h.moreau(zero, zero, 1.0)[1] == 0)
    rounding = ROUNDING * epsilon(c) * candidate.sensitivity()
    return least & (candidate.value - h.value(zero) <= rounding) & jnp.isfinite(rounding)


def secant_curvatures(
    c: SmoothMap, g: Term | None, candidate: Candidate, jacobian: Jacobian
) -> jax.Array:
    """Estimate `curvatures` from one difference of gradients, where there is no Hessian."""
    x, w = candidate.point.x, candidate.w
    size = jnp.abs(x) + magnitude(x) / x.size**0.5
    signs = jnp.sign(irregular(x))
    z = x + epsilon(x) ** 0.25 * jnp.where(size > 0, size, 1) * signs
    z = z if g is None else g.project(z)
    change = c.pull(z, w) - jacobian.vjp(w)
    return jnp.nan_to_num(jnp.abs(divide(change, z - x)), posinf=0)
