"""What a matrix-free solve knows of the derivatives: products, and estimates of column norms."""

import dataclasses

import jax
import jax.numpy as jnp

from ..._core.counts import tally
from ..._core.numerics import divide, magnitude
from ..._linalg.conjugate_gradients import Linear
from ..._linalg.curvature import HessianProducts
from ..._linalg.norms import probe_norms
from ..._linearization.point import Scales
from ..._linearization.problem import Composite
from ..._runtime.control import when
from ..._subsolvers.model import Guess, Model, Subsolver
from ..._subsolvers.negative_curvature import negative_curvature
from . import constants
from .memory import Memory, Proposal
from .ratio_test import Outcome


def drift_of(proposal: Proposal, outcome: Outcome) -> jax.Array:
    """Return the relative change of the Jacobian along a step that rounding does not hide."""
    return jnp.where(proposal.flat, 0, divide(magnitude(outcome.error), magnitude(proposal.image)))


def with_fresh_norms(
    problem: Composite, memory: Memory, wanted: jax.Array
) -> tuple[Memory, jax.Array]:
    """Estimate the norms again if the Jacobian has drifted, and tally the operations."""
    guess, origin, drift = memory.proposal.guess, memory.origin, memory.drift
    if origin is None or drift is None:
        return memory, tally()

    def probe(_: jax.Array) -> jax.Array:
        assert guess.key is not None
        vjp, weights = problem.c.products(origin).vjp, Scales.at(problem.h, memory.point).rows
        probes = constants.COLUMN_PROBES
        return probe_norms(lambda signs: vjp(weights * signs), memory.point.c, guess.key, probes)

    stale = wanted & ~(drift < constants.MOST_DRIFT)
    point = memory.point._replace(norms=when(stale, probe, memory.point.norms))
    # What the subsolver knew of the Jacobian is stale too.
    notes = jax.tree.map(lambda note: jnp.where(stale, 0, note), guess.notes)
    return memory._replace(
        point=point,
        defined=point.is_finite,
        proposal=memory.proposal._replace(guess=guess._replace(notes=notes)),
        drift=jnp.where(stale, 0, drift),
    ), tally(stale, c=1, vjp=constants.COLUMN_PROBES)


def with_hessian(
    problem: Composite, subsolver: Subsolver, memory: Memory, model: Model
) -> tuple[Model, jax.Array]:
    """Give the model the curvature of `c` if the subsolver can use it, and tally the operations."""
    if not (subsolver._takes_hessian(problem.h) and problem.c.has_hessian_products):
        return model, tally()
    hessian = HessianProducts(_hvp(problem, memory, model.scale), memory.curved)
    return dataclasses.replace(model, hessian=hessian), tally(c=1)


def escape_direction(
    problem: Composite, memory: Memory, model: Model, guess: Guess, wanted: jax.Array
) -> tuple[jax.Array | None, jax.Array]:
    """Return a direction in which the curvature is −1, or 0 or None, and a tally."""
    if memory.origin is None:
        return model.curvature and model.curvature.direction, tally()
    if not problem.c.has_hessian_products:
        return None, tally()

    def search(_: object) -> tuple[jax.Array, jax.Array]:
        direction, operations = negative_curvature(model, _hvp(problem, memory, model.scale), guess)
        return direction, operations + tally(c=1)

    # An objective at 0 to rounding is no saddle.
    return when(wanted & ~memory.proposal.negligible, search, (jnp.zeros_like(model.x), tally()))


def _hvp(problem: Composite, memory: Memory, scale: jax.Array) -> Linear:
    assert memory.origin is not None
    h = problem.h
    w = h.gradient(memory.point.c) if h.is_smooth else memory.proposal.guess.w
    product = problem.c.hessian_products(memory.origin, w)
    return lambda u: product(u / scale) / scale
