"""What a matrix-free solve knows of the derivatives: products, and estimates of column norms."""

import dataclasses

import jax
import jax.numpy as jnp

from ..._core.counts import tally
from ..._core.numerics import divide, magnitude
from ..._linalg.conjugate_gradients import Linear
from ..._linalg.curvature import HessianProducts, Hessians
from ..._linalg.norms import probe_norms
from ..._linearization.point import Scales
from ..._runtime.control import when
from ..._subsolvers.model import Guess, Model
from ..._subsolvers.negative_curvature import negative_curvature
from . import constants
from .state import Local, Memory, Outcome, Purpose, Setup


def drift_after(memory: Memory, local: Local, error: jax.Array) -> jax.Array | None:
    """Add the relative change of the Jacobian along a step that rounding does not hide."""
    if local.drift is None:
        return None
    visible = (memory.outcome == Outcome.ACCEPTED) & ~memory.proposal.flat
    drift = local.drift + jnp.where(visible, divide(magnitude(error), magnitude(local.image)), 0)
    return jnp.where(memory.relinearized & (memory.purpose != Purpose.STEP), jnp.inf, drift)


def with_fresh_norms(
    setup: Setup, memory: Memory, local: Local, wanted: jax.Array
) -> tuple[Memory, Local, jax.Array]:
    """Estimate the norms again if the Jacobian has drifted, and tally the operations."""
    problem, guess, point = setup.problem, local.guess, local.point
    if local.drift is None:
        return memory, local, tally()

    def probe(_: jax.Array) -> jax.Array:
        assert guess.key is not None
        vjp = memory.in_units(problem.c).products(memory.origin).vjp
        weights, probes = Scales.at(problem.h, point).rows, constants.COLUMN_PROBES
        return probe_norms(lambda signs: vjp(weights * signs), point.c, guess.key, probes)

    stale = wanted & ~(local.drift < constants.MOST_DRIFT)
    fresh = point._replace(norms=when(stale, probe, point.norms))
    # What the subsolver knew of the Jacobian is stale too.
    notes = jax.tree.map(lambda note: jnp.where(stale, 0, note), guess.notes)
    drift = jnp.where(stale, 0, local.drift)
    return (
        memory._replace(norms=fresh.norms, defined=fresh.is_finite),
        local._replace(point=fresh, guess=guess._replace(notes=notes), drift=drift),
        tally(stale, c=1, vjp=constants.COLUMN_PROBES),
    )


def with_hessian_products(
    setup: Setup, memory: Memory, local: Local, model: Model
) -> tuple[Model, jax.Array]:
    """Give the model the curvature of `c` if the subsolver can use it, and tally the operations."""
    problem = setup.problem
    if setup.has_newton_steps:
        c, scale = memory.in_units(problem.c), model.scale

        def of(w: jax.Array) -> Linear:
            product = c.hessian_products(memory.origin, w)
            return lambda u: product(u / scale) / scale

        active = memory.curved & (memory.outcome != Outcome.CORRECTING)
        return dataclasses.replace(model, hessians=Hessians(of, active)), tally(active, c=1)
    if not (setup.subsolver._takes_hessian(problem.h) and problem.c.has_hessian_products):
        return model, tally()
    hessian = HessianProducts(_hvp(setup, memory, local, model.scale), memory.curved)
    return dataclasses.replace(model, hessian=hessian), tally(c=1)


def search_for_descent(
    setup: Setup, memory: Memory, local: Local, at: tuple[Model, Guess], wanted: jax.Array
) -> tuple[jax.Array | None, jax.Array]:
    """Return a direction in which the curvature is −1, or 0 or None, and a tally."""
    model, guess = at
    if not setup.problem.c.has_hessian_products:
        return None, tally()

    def search(_: object) -> tuple[jax.Array, jax.Array]:
        hvp = _hvp(setup, memory, local, model.scale)
        direction, operations = negative_curvature(model, hvp, guess)
        return direction, operations + tally(c=1)

    # An objective at 0 to rounding is no saddle.
    return when(wanted & ~memory.proposal.negligible, search, (jnp.zeros_like(model.x), tally()))


def _hvp(setup: Setup, memory: Memory, local: Local, scale: jax.Array) -> Linear:
    h = setup.problem.h
    w = h.gradient(local.point.c) if h.is_smooth else local.guess.w
    product = memory.in_units(setup.problem.c).hessian_products(memory.origin, w)
    return lambda u: product(u / scale) / scale
