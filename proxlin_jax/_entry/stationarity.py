"""The prox-gradient of any point, and what Section 4 of the paper concludes from its size."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._core.conversion import warn_of_rounding
from .._core.numerics import norm
from .._core.records import check, nonnegative, positive
from .._core.trees import PyTree, as_inexact, ravel
from .._linearization.chart import check_no_manifolds
from .._linearization.problem import Problem
from .._paper.constants import constant
from .._paper.prox_linear import ProxLinear, prox_linear_step
from .compiled import compiled


def prox_gradient(
    c: Callable[..., PyTree],
    x: PyTree,
    h: Any,
    g: Any = None,
    *,
    t: ArrayLike,
    args: tuple[Any, ...] = (),
) -> PyTree:
    """Return `G_t(x) = (x − S_t(x)) / t`, which is 0 exactly where `x` is stationary.

    The arguments are those of `solve`, and `x` may come from any solver. The result has the
    structure of `x`. It is NaN if `c` is not finite at `x` or a traced parameter is out of range.

    >>> import proxlin_jax as pl
    >>> round(float(pl.prox_gradient(lambda x: x**2 - 4, 3.0, pl.L1Norm(), t=0.1)), 4)
    6.0
    """
    problem = Problem(c, x, h, g, args=args)
    check_no_manifolds(problem._x0, "prox_gradient")
    warn_of_rounding(problem, stacklevel=2)
    return _prox_gradient(problem, ProxLinear(t))


@compiled
def _prox_gradient(problem: Problem, method: ProxLinear) -> PyTree:
    composite = problem._composite()
    solution, valid = prox_linear_step(composite, method, composite.x0)
    gradient = -solution.step / constant(method.t, composite)
    valid &= jnp.isfinite(solution.error)
    return composite.x_layout.unflatten(jnp.where(valid, gradient, jnp.nan))


class Certificate(NamedTuple):
    """What a prox-gradient proves about `x` and a point `x̂` with `F(x̂) ≤ F(x)`.

    `x̂` is the proximal point of `x` for the Moreau envelope `F_ν` of the whole objective.

    Attributes:
        distance: A bound on `‖x̂ − x‖`.
        subgradient: A bound on the distance from 0 to `∂F(x̂)`.
        envelope_gradient: A lower and an upper bound on `‖∇F_ν(x)‖`.
        nu: The envelope's parameter, `t / (1 + t μ)`.
    """

    distance: jax.Array
    subgradient: jax.Array
    envelope_gradient: tuple[jax.Array, jax.Array]
    nu: jax.Array


def certificate(gradient: PyTree, *, t: ArrayLike, mu: ArrayLike) -> Certificate:
    """Apply Theorem 4.5 to `G_t(x)`, or to its norm, for a problem with `μ = L β`.

    >>> import proxlin_jax as pl
    >>> bounds = pl.certificate(0.25, t=0.5, mu=2.0)
    >>> float(bounds.distance), float(bounds.subgradient)
    (0.25, 1.0)
    """
    check("certificate", [positive("t", t), nonnegative("mu", mu)])
    size = norm(ravel(as_inexact(gradient)))
    step = jnp.asarray(t, size.dtype)
    product = step * jnp.asarray(mu, size.dtype)
    upper = (1 + product) * (1 + jnp.sqrt(product)) * size
    lower = size * (1 + product) / (1 + 2 * product) / (1 + jnp.sqrt(product / (1 + product)))
    nu = step / (1 + product)
    return Certificate(nu * upper, upper, (lower, upper), nu)
