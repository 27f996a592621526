"""All that the linearised model says of a fit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.status import Status, first_status
from .._core.trees import broadcast
from .._functions.catalogue.sets import Box
from .._functions.named_losses import Loss
from .covariance import covariance

# What a fit records of each parameter besides 0. Pickled fits hold these numbers.
AT_BOUND, FIXED, NEARLY_UNDETERMINED = 1, 2, 3
# The ratio of an error to its parameter's size, or to its error alone, that counts as vast.
_VAST = 100


class Linearized(NamedTuple):
    """The residuals at a solution, their Jacobian, and which of them count.

    Attributes:
        curvature: What the information matrix has besides `Jᵀ J`, or None.
        deviance: The misfit, if it is not the residuals' sum of squares.
    """

    r: Any
    jacobian: Any
    present: Any
    curvature: Any = None
    deviance: Any = None


class Estimates(NamedTuple):
    """The statistics of a fit. Each array costs an eager call some time, so several share one.

    Attributes:
        factor: A square root of the covariance.
        marks: `AT_BOUND`, `FIXED`, `NEARLY_UNDETERMINED` or 0 for each parameter.
        goodness: Chi-square, the degrees of freedom, AIC, BIC, and the objective's dispersion.
        alone: The error that each parameter would have if the others were fixed.
    """

    status: jax.Array
    covariance: jax.Array
    errors: jax.Array
    factor: jax.Array
    marks: jax.Array
    goodness: jax.Array
    alone: jax.Array


def limits(box: Any, p: jax.Array) -> jax.Array:
    """Return the lower and the upper bounds as two rows."""
    box = Box() if box is None else box
    return jnp.stack([broadcast(box.lower, p, "lower"), broadcast(box.upper, p, "upper")])


def estimates(
    rows: Linearized,
    p: jax.Array,
    start: jax.Array,
    status: jax.Array,
    valid: jax.Array,
    box: Box | None,
    loss: Loss,
    absolute_sigma: jax.Array,
) -> Estimates:
    """Return the fit's status and its statistics."""
    r, jacobian, present, curvature, deviance = rows
    status = first_status((~valid, Status.INVALID), otherwise=status)
    marks = jnp.sum(p == limits(box, p), axis=0, dtype=jnp.int8)
    spread = covariance(jacobian, r, present, marks == FIXED, loss, absolute_sigma, curvature)
    chi_square = jnp.sum(r * r) if deviance is None else deviance
    count = jnp.sum(present, dtype=r.dtype)
    # This is −2 log L up to a constant, at the best factor on `sigma` if that is unknown.
    scaled = count * jnp.log(jnp.where(chi_square == 0, 1, chi_square) / count)
    misfit = jnp.where(absolute_sigma, chi_square, jnp.where(chi_square == 0, -jnp.inf, scaled))
    misfit = misfit if loss.name == "linear" else jnp.full_like(misfit, jnp.nan)
    freedom = jnp.where(jnp.isnan(spread.freedom), count - jnp.sum(marks != FIXED), spread.freedom)
    criteria = (misfit + price * (count - freedom) for price in (2, jnp.log(count)))
    goodness = jnp.stack([chi_square, freedom, *criteria, spread.dispersion])
    matrix, errors, factor = (
        jnp.where(status == int(Status.SUCCESS), a, jnp.nan) for a in spread[:3]
    )
    vague = (marks == 0) & _is_nearly_undetermined(p, start, errors, spread.alone)
    marks = jnp.where(vague, jnp.int8(NEARLY_UNDETERMINED), marks)
    return Estimates(status, matrix, errors, factor, marks, goodness, spread.alone)


def _is_nearly_undetermined(
    p: jax.Array, start: jax.Array, errors: jax.Array, alone: jax.Array
) -> jax.Array:
    """Tell which finite errors dwarf their estimates.

    So does that of a well measured 0. Hence the error must also dwarf the start, or be almost
    wholly due to the freedom of the other parameters.
    """
    usual = jnp.minimum(jnp.where(start == 0, 1, jnp.abs(start)), alone)
    return jnp.isfinite(errors) & (errors > _VAST * jnp.maximum(jnp.abs(p), usual))
