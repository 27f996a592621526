"""Steps for a smooth loss within bounds, from the Gram matrix `[J | c]ᵀ W [J | c]` alone.

It holds the cost, the gradient, the norms of the columns and the Gauss-Newton model, so nothing as
long as the data is carried from pass to pass. Forming it squares the condition number. A step that
would lose too many digits to that is marked as unsolved, and the subsolver takes it instead.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ...._core.numerics import divide, epsilon, inner, irregular, magnitude
from ...._linalg.curvature import Curvature
from ...._linalg.dense import by_column, inverse_of, products_of_rows
from ...._linalg.jacobians import Dense
from ...._linearization.point import Sizes
from ...._linearization.problem import Composite
from ...._subsolvers.choice import is_small
from ...optimality import ROUNDING
from .. import constants
from ..acceptance import Trial
from ..state import Memory, Proposal, Setup
from ..step import graded, slight_damping, step_damping


def suits_normal_equations(problem: Composite) -> bool:
    """Tell whether the loss is a smooth sum over entries, and `g` at most bounds."""
    c, h, g = problem.c, problem.h, problem.g
    bounded = g is None or (g.function._is_set and g.is_diagonal)
    smooth = h.function._is_coercive and h.is_smooth and h.is_diagonal
    return smooth and bounded and c.pattern is None and is_small(*c.shape) and not c.is_grey


class Normal(NamedTuple):
    """The Gauss-Newton model at a point, in the step `y = units * d`, which keeps it in range.

    Attributes:
        sizes: The typical norms of a subgradient of `h` and of `c`.
    """

    matrix: jax.Array
    gradient: jax.Array
    units: jax.Array
    sizes: tuple[jax.Array, jax.Array]

    @classmethod
    def blank(cls, x: jax.Array) -> Self:
        """Return one of the right shapes."""
        one = jnp.ones((), x.dtype)
        return cls(jnp.zeros((x.size, x.size), x.dtype), 0 * x, jnp.ones_like(x), (one, one))

    def scales(self, memory: Memory) -> Sizes:
        """Return the sizes at the current point."""
        return Sizes(*self.sizes, memory.norms)

    def rounding(self, memory: Memory) -> jax.Array:
        """Return the objective's rounding error, with `‖w‖ Σ ‖Jⱼ‖ |xⱼ|` for `|w|·|J||x|`."""
        w_size, c_size = self.sizes
        terms = ROUNDING * jnp.sum(memory.norms * jnp.abs(memory.x))
        return epsilon(terms) * w_size * (terms + c_size)


def summarize(
    setup: Setup, memory: Memory, c: jax.Array, jacobian: Dense
) -> tuple[Normal, jax.Array, jax.Array]:
    """Return the model at a point, the objective there, and the norms of the Jacobian's columns."""
    h, units = setup.problem.h, jnp.where(memory.scale > 0, memory.scale, 1)
    if h.function._is_square:
        columns = by_column(lambda a, k: a * k * h.weights(), jacobian.columns, 1 / units)
        c = c * h.weights()
        matrix, square = products_of_rows(columns, columns), inner(c, c)
        length = jnp.where(square > 0, jnp.sqrt(square), 1)
        normal = Normal(matrix, Dense(columns).vjp(c), units, (length / 2, length))
        return normal, square / 2, units * jnp.sqrt(_diagonal(matrix))
    # Far from the answer a robust loss is straight at most residuals, and Newton's step overshoots.
    # The secant weights `w / c` do not overshoot. So blend them in, by a share that falls with the
    # length of the last step.
    w, tangent = jax.jvp(h.gradient, (c,), (jnp.ones_like(c),))
    secant = jnp.maximum(divide(w, c), tangent)
    share = jnp.minimum(divide(memory.proposal.norm, memory.length, 1), 1)
    columns = jacobian.columns * (1 / units)[:, None]
    matrix = products_of_rows(columns, columns * (tangent + share * (secant - tangent)))
    normal = Normal(matrix, columns @ w, units, h.typical_scales(c))
    return normal, h.value(c), units * jnp.sqrt(columns**2 @ h.weights() ** 2)


def _diagonal(matrix: jax.Array) -> jax.Array:
    return jax.lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1])


def compare(memory: Memory, old: Normal, new: Normal, value: jax.Array, norms: jax.Array) -> Trial:
    """Return how the trial point, with this model, value and norms, compares with the current."""
    d, proposal = memory.z - memory.x, memory.proposal
    # Where the values differ by little more than rounding, the trapezoidal rule on the gradients
    # keeps more digits (Hager and Zhang, 2005).
    actual = memory.value - value
    trapezoid = -jnp.sum(old.gradient * (old.units * d) + new.gradient * (new.units * d)) / 2
    # A huge residual that no step can move still rounds the difference of the values.
    rounding = jnp.maximum(memory.rounding, ROUNDING * epsilon(value) * memory.value)
    actual = jnp.where(jnp.abs(actual - trapezoid) <= rounding, trapezoid, actual)
    # Estimate what a correction could gain by the best step in a single unknown.
    gain = jnp.max(divide(new.gradient**2, 2 * _diagonal(new.matrix)))
    # Only the columns' norms are known here, and a column can turn without changing its norm. So
    # assume that the columns have changed unless the model predicted the reduction well.
    doubtful = ~(jnp.abs(actual - proposal.predicted) <= constants.MODEL_ERROR * proposal.predicted)
    return Trial(
        value=value,
        defined=jnp.isfinite(value + jnp.sum(norms)),
        norms=norms,
        actual=actual,
        error=jnp.sqrt(gain * new.sizes[1] / new.sizes[0]),
        second_order=proposal.linear - actual,
        recoverable=gain,
        as_predicted=jnp.asarray(True),
        column_change=jnp.abs(norms - memory.norms),
        turned=doubtful,
        # Where `c` is 0, its size is a stand-in of 1.
        remaining=jnp.where(value == 0, 0, new.sizes[1] / old.sizes[1]),
    )


def solve(
    setup: Setup, memory: Memory, normal: Normal, x: jax.Array, scales: Sizes
) -> tuple[jax.Array, Proposal]:
    """Return the damped step's end, from `x` with this model, and what the step predicts."""
    g, (matrix, gradient, units, _) = setup.problem.g, normal
    scale = scales.positive(memory.scale, memory.x)
    # XLA stores a square root, and would otherwise work out the damping again for every entry.
    diagonal = jnp.square(jnp.sqrt(step_damping(memory)) * scale / units)
    damped = matrix + np.eye(x.size, dtype=x.dtype) * diagonal
    if setup.spares_hessians:
        gradient += _nudge(setup, memory, gradient, scale / units)
    if g is None:
        inverse = inverse_of(damped)
        y = -inverse @ gradient
        z, residual, pull, exact = x + y / units, diagonal * y, gradient, jnp.asarray(True)
        predicted = inner(y, residual - gradient) / 2
    else:
        z, y, inverse = _within_bounds(setup, damped, gradient, x, units)
        slope = gradient + matrix @ y
        predicted = -inner(y, gradient + slope) / 2
        residual, pull = (
            jnp.where(_is_held(setup, *at), 0, at[1]) for at in ((z, slope), (x, gradient))
        )
        # The bounds were guessed well enough if no one unknown could add much to the gain.
        left = jnp.where(_is_held(setup, z, slope + diagonal * y), 0, slope + diagonal * y)
        exact = (
            jnp.max(left**2 / _diagonal(damped))
            <= constants.GAIN_LEFT * predicted + memory.rounding
        )
    size = scales.w * jnp.where(scales.columns > 0, scales.columns, scale) / units
    imbalance = jnp.max(jnp.abs(residual) / size)
    proposal = graded(
        setup, memory, scales, y / units, predicted=predicted, gap=0 * x[0], imbalance=imbalance
    )
    accurate = _inflation(damped, inverse) < epsilon(x) ** -constants.GRAM_DIGITS
    unit = 1 if memory.unit is None else memory.unit
    return z, proposal._replace(
        norm=magnitude(scale / units * y),
        stationarity=magnitude(units / unit * (pull / unit)),
        solved=accurate & exact & jnp.isfinite(predicted),
    )


def _nudge(setup: Setup, memory: Memory, gradient: jax.Array, scale: jax.Array) -> jax.Array:
    """Return an irregular error for the first step's gradient, which breaks every symmetry."""
    free = gradient + normal_cone(setup, memory.x, gradient)
    size = magnitude(free / scale) / free.size**0.5
    nudge = constants.NUDGE * irregular(free) * size * scale
    return jnp.where((memory.steps == 0) & (memory.norms > 0), nudge, 0)


def _is_held(setup: Setup, x: jax.Array, gradient: jax.Array) -> jax.Array:
    """Tell which unknowns lie on a bound that the gradient presses them against."""
    assert setup.problem.g is not None
    lower, upper = (setup.problem.g.project(jnp.full_like(x, end)) for end in (-jnp.inf, jnp.inf))
    return (x <= lower) & (gradient >= 0) | (x >= upper) & (gradient <= 0)


def _without(matrix: jax.Array, held: jax.Array) -> jax.Array:
    """Keep only the diagonal in the rows and columns of the unknowns that are held."""
    return jnp.where((held | held[:, None]) & ~np.eye(held.size, dtype=bool), 0, matrix)


def _within_bounds(
    setup: Setup, matrix: jax.Array, gradient: jax.Array, x: jax.Array, units: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Take a projected Newton step, and take it again with the unknowns that it clipped held.

    Return its end, the step, and the inverse that the first used.
    """
    g = setup.problem.g
    assert g is not None
    held, y, z, inverses = _is_held(setup, x, gradient), jnp.zeros_like(x), x, []
    for _ in range(2):
        inverses.append(inverse_of(_without(matrix, held)))
        fixed = jnp.where(held, y, 0)
        y = jnp.where(held, y, -inverses[-1] @ jnp.where(held, 0, gradient + matrix @ fixed))
        free = jnp.where(held, z, x + y / units)
        z = g.project(free)
        held, y = held | (z != free), jnp.where(z == free, y, (z - x) * units)
    return z, y, inverses[0]


def may_pass(setup: Setup, memory: Memory, normal: Normal) -> jax.Array:
    """Tell whether the gradient is small enough for the test of success to be worth its cost."""
    (w_size, c_size), x = normal.sizes, memory.x
    gradient = normal.gradient + normal_cone(setup, x, normal.gradient)
    error = setup.tolerance.rtol + epsilon(x) ** 0.75 * jnp.sum(memory.norms * jnp.abs(x)) / c_size
    allowed = constants.LEAST_OVERLAP * error * w_size * memory.norms
    return jnp.all(jnp.abs(gradient) * normal.units <= allowed)


def normal_cone(setup: Setup, x: jax.Array, gradient: jax.Array) -> jax.Array:
    """Return the subgradient of `g` that best balances this gradient."""
    if setup.problem.g is None:
        return jnp.zeros_like(x)
    return jnp.where(_is_held(setup, x, gradient), -gradient, 0)


def may_be_saddle(setup: Setup, memory: Memory, normal: Normal) -> jax.Array:
    """Tell whether the Hessian is needed to show that a stationary point is a minimum.

    Where `J` has full rank, a saddle point repels Gauss-Newton steps. They reach it only by an
    exact symmetry, which the nudge in the first step has broken.
    """
    if not setup.spares_hessians:
        return jnp.asarray(True)
    inflation = _inflation(normal.matrix, inverse_of(normal.matrix))
    return (memory.steps < constants.FEWEST_NUDGED_STEPS) | ~(
        inflation < epsilon(inflation) ** -0.5
    )


def _inflation(matrix: jax.Array, inverse: jax.Array) -> jax.Array:
    """Return the condition number of a matrix with its diagonal scaled to 1, to a factor of `n`."""
    factors = _diagonal(inverse) * _diagonal(matrix)
    return jnp.max(jnp.where(factors > 0, factors, jnp.inf))


def is_convex(setup: Setup, memory: Memory, normal: Normal, curvature: Curvature) -> jax.Array:
    """Tell whether the model with this curvature of `c` is convex, which rules out a saddle."""
    scales, x = normal.scales(memory), memory.x
    diagonal = jnp.square(scales.positive(memory.scale, x) / normal.units)
    matrix = normal.matrix + curvature.scaled(normal.units).matrix
    matrix += np.eye(x.size, dtype=x.dtype) * (slight_damping(memory, scales) * diagonal)
    if setup.problem.g is not None:
        # A bound whose multiplier is about 0 holds on one side only, and so blocks no escape.
        least = epsilon(x) ** (1 / 3) * scales.w * memory.norms / normal.units
        held = (jnp.abs(normal.gradient) > least) & _is_held(setup, x, normal.gradient)
        matrix = jnp.where(held | held[:, None], np.eye(x.size, dtype=x.dtype), matrix)
    return jnp.all(_diagonal(inverse_of(matrix)) > 0)
