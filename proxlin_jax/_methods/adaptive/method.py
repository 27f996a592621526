"""The default method's state and outer step."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.control import select, when
from ..._core.counts import tally
from ..._core.numerics import divide, epsilon, norm
from ..._core.status import Status, first_status
from ..._linearization.jacobians import Jacobian, probe_norms
from ..._subsolvers.choice import Plan, plan
from ..._subsolvers.model import Curvature, Guess, Subsolver
from ..base import Method, State, Tolerance, first_state
from ..problem import Composite
from .search import Search, search
from .site import P, Sensitivity, Site, fill_scale
from .stopping import Criteria

_COLUMN_PROBES = 16


class _Memory(NamedTuple):
    c: jax.Array
    sensitivity: Sensitivity
    sizes: jax.Array
    extent: jax.Array
    v: jax.Array
    damping: jax.Array
    first_damping: jax.Array
    first_value: jax.Array
    reach: jax.Array
    curved: jax.Array
    idle: jax.Array
    refusals: jax.Array
    dense: jax.Array
    key: jax.Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Adaptive(Method):
    subsolver: Subsolver | None = None

    def _plan(self, problem: Composite) -> Plan:
        if self.subsolver is None:
            return plan(problem.c, problem.h, problem.g, problem.x0.size)
        if self.subsolver._needs_matrix:
            return Plan(None, self.subsolver)
        return Plan(self.subsolver, None)

    def _init(self, problem: Composite, key: jax.Array | None) -> State:
        free, dense = self._plan(problem)
        x = problem.start()
        c, operations = problem.c(x), tally(c=1)
        sensitivity = Sensitivity(jnp.zeros_like(x), None)
        if free is None:
            jacobian, cost = problem.c.dense(x)
            sensitivity, operations = Sensitivity.of(problem, jacobian), operations + cost
        elif dense is not None:
            from ..._linearization.jacobians import Dense
            sensitivity = Sensitivity(jnp.zeros_like(x), Dense(jnp.zeros((x.size, c.size), x.dtype)))
        value = problem.value(x, c)
        slope, length = problem.h.secant(c)
        first = P["lam0"] if free is None or problem.h.is_smooth else P["fg0"]
        none = jnp.zeros((), int)
        memory = _Memory(
            c=c,
            sensitivity=sensitivity,
            sizes=jnp.zeros_like(x),
            extent=jnp.abs(x),
            v=jnp.zeros_like(x),
            damping=first * slope / length,
            first_damping=slope / length,
            first_value=value,
            reach=length,
            curved=jnp.asarray(False),
            idle=none,
            refusals=none,
            dense=jnp.asarray(free is None),
            key=None if free is None else jax.random.key(0) if key is None else key,
        )
        finite = jnp.isfinite(value + jnp.sum(0 * c) + jnp.sum(0 * sensitivity.norms))
        w = problem.h.gradient(c) if problem.h.is_smooth else jnp.zeros_like(c)
        return first_state(problem, x, value, finite, _w=w, _tally=operations, _memory=memory)

    def _step(self, problem: Composite, state: State, tolerance: Tolerance) -> State:
        free, dense = self._plan(problem)
        if free is None:
            return _dense_step(problem, state, dense, tolerance)
        if dense is None:
            return _free_step(problem, state, free, tolerance, False)

        def take_over(state: State) -> State:
            jacobian, cost = problem.c.dense(state._x)
            memory = state._memory._replace(sensitivity=Sensitivity.of(problem, jacobian), idle=0 * state._memory.idle)
            return dataclasses.replace(state, _memory=memory, _tally=state._tally + cost)

        was_dense = state._memory.dense
        state = when(state.running & was_dense, lambda s: _dense_step(problem, s, dense, tolerance), state)
        state = when(state.running & ~was_dense, lambda s: _free_step(problem, s, free, tolerance, True), state)
        return when(state.running & state._memory.dense & ~was_dense, take_over, state)


def _site(problem: Composite, state: State, jacobian: Jacobian, norms: jax.Array, hessian: jax.Array | None) -> tuple[Site, jax.Array]:
    memory = state._memory
    slope, length = problem.h.secant(memory.c)
    sizes = jnp.maximum(norms, P["mem"] * memory.sizes)
    if hessian is not None:
        sizes = jnp.maximum(sizes, P["hs"] * jnp.sqrt(jnp.abs(jnp.diagonal(hessian)) * (length / slope)))
    scale = fill_scale(sizes, state._x, length)
    curvature = None if hessian is None else Curvature(hessian / scale / scale[:, None], memory.curved)
    site = Site(problem, state._x, memory.c, state.value, jacobian.scaled(scale), norms, scale, memory.extent, curvature)
    site.secant, site.size, site.blur
    return site, sizes


def _search(site: Site, state: State, subsolver: Subsolver, tolerance: Tolerance, power: float) -> Search:
    memory = state._memory
    guess = Guess(state._w, memory.v / site.scale, memory.reach)
    criteria = Criteria(tolerance, memory.first_damping, power)
    return search(site, subsolver, guess, memory.damping, criteria, state.running)


def _dense_step(problem: Composite, state: State, subsolver: Subsolver, tolerance: Tolerance) -> State:
    memory, n = state._memory, state._x.size
    hessian, operations = None, tally()
    if problem.c.hessian is not None:
        hessian = when(
            memory.curved & state.running,
            lambda _: problem.c.hessian(state._x, state._w),
            jnp.zeros((n, n), state._x.dtype),
        )
        hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
        operations = memory.curved * tally(c=1, hvp=n)
    old = memory.sensitivity
    site, sizes = _site(problem, state, old.jacobian, old.norms, hessian)
    found = _search(site, state, subsolver, tolerance, 1.5)
    trial = found.trial

    def linearise() -> tuple[Sensitivity, jax.Array]:
        jacobian, cost = problem.c.dense(trial.z)
        return Sensitivity.of(problem, jacobian), cost

    new, cost = jax.lax.cond(found.accepted & ~found.verdict.converged, linearise, lambda: (old, tally()))
    shrink = jnp.minimum(1, divide(norm(trial.c), norm(site.c), 1))
    lost = (new.norms < P["collapse"] * shrink * old.norms) & (jnp.abs(trial.z - site.x) * old.norms > P["lost"] * trial.length)
    refused = ~jnp.isfinite(jnp.sum(new.norms)) | (jnp.any(lost) & (memory.refusals < 10))
    memory = memory._replace(
        sensitivity=select(refused, old, new), sizes=sizes, refusals=memory.refusals + refused
    )
    state = dataclasses.replace(state, _memory=memory, _tally=state._tally + operations + cost)
    damping = _next_damping(found)
    damping = jnp.where(refused, jnp.maximum(10 * found.damping, 3 * trial.firmness), damping)
    return _advance(site, state, found, found.accepted & ~refused, damping)


def _free_step(problem: Composite, state: State, subsolver: Subsolver, tolerance: Tolerance, hybrid: bool) -> State:
    memory = state._memory
    jacobian, weights = problem.c.products(state._x), problem.h.weights()
    norms = probe_norms(lambda s: jacobian.vjp(weights * s), memory.c, memory.key, _COLUMN_PROBES)
    site, sizes = _site(problem, state, jacobian, norms, None)
    found = _search(site, state, subsolver, tolerance, 1.5 if hybrid else 1.0)
    damping = _next_damping(found)
    if not problem.h.is_smooth:
        held = (found.damping > 0.2 * found.trial.firmness) | found.verdict.flat
        damping = jnp.maximum(damping, found.damping * jnp.where(held, 1 / 3, 1))
        damping = jnp.where(found.trial.solved, damping, 3 * found.damping)
    memory = memory._replace(sizes=sizes, dense=hybrid & (~found.trial.solved | (state.steps >= 30)))
    state = dataclasses.replace(state, _memory=memory, _tally=state._tally + tally(c=1, vjp=_COLUMN_PROBES))
    return _advance(site, state, found, found.accepted, damping)


def _next_damping(found: Search) -> jax.Array:
    ratio = found.trial.ratio
    factor = jnp.where(ratio > P["good"], jnp.clip(P["k"] * jnp.abs(1 - ratio), P["down"], P["cap"]), jnp.where(ratio > 0.25, 1, 2))
    factor = jnp.where(found.rejections > 0, jnp.maximum(factor, jnp.minimum(P["grow"], 1)), factor)
    return jnp.maximum(found.damping * factor, float(jnp.finfo(ratio.dtype).tiny) * 1e3)


def _advance(site: Site, state: State, found: Search, moved: jax.Array, damping: jax.Array) -> State:
    memory, trial, verdict = state._memory, found.trial, found.verdict
    x, c = select(moved, (trial.z, trial.c), (site.x, site.c))
    value = site.problem.value(x, c)
    stuck = verdict.flat | ~found.accepted | jnp.all(trial.z == site.x)
    shrinking = moved & (trial.length < 0.9 * memory.reach) & jnp.any(x != site.x) & (found.rejections == 0)
    idle = jnp.where(stuck, memory.idle + jnp.where(shrinking, 1, 10), 0)
    huge = float(jnp.finfo(x.dtype).max) ** 0.5
    unbounded = (value < -huge) & (value * epsilon(x) < -jnp.abs(memory.first_value))
    status = first_status(
        (verdict.converged | (verdict.settled & (idle >= 20) & ~shrinking), Status.SUCCESS),
        (unbounded, Status.UNBOUNDED),
        (idle >= 100, Status.STALLED),
        otherwise=Status.RUNNING,
    )
    memory = memory._replace(
        c=c,
        extent=jnp.maximum(memory.extent, jnp.abs(x)),
        v=trial.v * site.scale,
        damping=damping,
        reach=trial.length,
        curved=trial.curved | (stuck & (found.rejections > 0)),
        idle=idle,
    )
    return dataclasses.replace(
        state,
        value=value,
        stationarity=verdict.stationarity,
        status=status,
        steps=state.steps + 1,
        _x=x,
        _w=trial.w,
        _tally=state._tally + found.tally,
        _memory=memory,
    )
