"""One pass of the barrier method: a test of success, a Newton step, and a line search."""

import dataclasses

import jax
import jax.numpy as jnp

from ..._core.counts import tally
from ..._core.numerics import epsilon, magnitude
from ..._core.status import Status, first_status
from ..._linalg.curvature import Curvature
from ..._linearization.problem import Composite
from ..._runtime.control import computed_once, select, when
from ..base import Method, State, Tolerance, first_state
from ..optimality import acceptable_error
from . import constants
from .direction import Direction, direction
from .line_search import Filter, Measures, Search, line_search
from .memory import Memory, blank_memory, first_memory
from .parameter import Errors, errors_at, least_gap, lowered, raised
from .region import Evaluation, Region
from .success import exact_weights, passes


@dataclasses.dataclass(frozen=True)
class Barrier(Method):
    """The barrier method. It uses the default method's test of success, and its `value` is `f`."""

    def _init(self, problem: Composite, key: jax.Array | None) -> State:
        region, x = Region(problem), problem.start()
        x = region.inside(x, region.sizes(x), _margin_and_gap(problem)[0])
        memory, unknown = blank_memory(region), jnp.full((), jnp.inf, x.dtype)
        rest = {"_w": problem.first_dual(memory.s).at[0].set(1), "_tally": tally()}
        state = first_state(
            problem, x, unknown, problem.valid, step_size=unknown, _memory=memory, **rest
        )
        # Each pass adds 1 to `steps`, but the last only tests its point. So start the count at −1.
        return dataclasses.replace(state, steps=state.steps - state.running)

    def _step(self, problem: Composite, state: State, tolerance: Tolerance) -> State:
        # 1. Evaluate the derivatives, and the errors.
        region, x, w, eps = Region(problem), state._x, state._w, epsilon(state._x)
        c, jacobian, operations = problem.c.quick_matrix(x)
        assert problem.c.hessian is not None
        hessian = jnp.nan_to_num(problem.c.hessian(x, w), posinf=0, neginf=0)
        curvature = Curvature(hessian, jnp.asarray(True), problem.c.hessian_pattern)
        at = Evaluation(x, w, c, jacobian, curvature, jacobian.terms(region.sizes(x)))
        memory: Memory = when(
            state.steps < 0,
            lambda _: first_memory(region, at, *_margin_and_gap(problem)),
            state._memory,
        )
        y = jnp.concatenate([x, memory.s])
        errors = errors_at(region, at, y, memory)
        error, stationarity = errors.largest, magnitude(errors.imbalance[: x.size])
        idle = (errors.gap <= 10 * least_gap(x)) & (memory.error / 2 < error) & (error < eps**0.25)
        memory = memory._replace(
            error=error,
            idle=jnp.where(idle, memory.idle + 1, 0),
            weights=exact_weights(region, w, memory.rows, errors.unit),
        )

        # 2. Test for success.
        settled = memory.idle >= constants.MOST_IDLE_STEPS
        small = (error <= tolerance.rtol) & (errors.gap <= tolerance.rtol * eps ** (1 / 6))
        limit = jnp.where(settled, acceptable_error(tolerance.rtol), tolerance.rtol)
        dual = jnp.where(region.is_inequality, jnp.minimum(w, 0), w)
        stationary = when(
            computed_once(state.running & (small | settled)),
            lambda _: passes(problem, region, at._replace(w=dual), memory, limit),
            jnp.asarray(False),
        )
        feasible = errors.violation + errors.gap <= eps**0.5
        stationary |= feasible & (stationarity < tolerance.atol)

        # 3. Lower the barrier, and find the Newton step.
        mu = lowered(region, errors, memory)
        # If the errors look small but the test fails, the unit taken from the start is too large.
        coarse = small & ~stationary
        memory = memory._replace(
            mu=mu,
            rows=memory.rows.at[0].multiply(jnp.where(coarse, constants.FINER_UNIT, 1)),
            filter=select((mu < memory.mu) | coarse, Filter.empty(x), memory.filter),
        )
        step = direction(region, at, y, errors, memory, stationary)
        pushed = stationary & (step.tries > 0) & (memory.pushes < constants.MOST_PUSHES)
        status = _status(state, memory, c, stationary & ~pushed)

        # 4. Go as far as the bounds and the filter allow.
        going = computed_once(state.running & (status == Status.RUNNING))
        y, memory, search = _stepped(problem, y, c, step, errors, memory, going, pushed)
        operations += tally(c=1, hvp=problem.c.hessian_cost, inner_steps=1)
        operations += tally(search.trials, c=1) + tally(step.tries + 1, factorizations=1)
        return dataclasses.replace(
            state,
            value=c[0],
            stationarity=stationarity,
            status=status,
            steps=state.steps + 1,
            _x=y[: x.size],
            _w=jnp.where(going & search.found, w + search.length * step.w, dual),
            _tally=state._tally + operations,
            _memory=memory,
        )


def _margin_and_gap(problem: Composite) -> tuple[float, float]:
    if problem.warm is None:
        return constants.COLD_MARGIN, constants.COLD_GAP
    return constants.WARM_MARGIN, constants.WARM_GAP


def _status(state: State, memory: Memory, c: jax.Array, succeeded: jax.Array) -> jax.Array:
    stalled = (memory.idle > 2 * constants.MOST_IDLE_STEPS) | (state.steps >= constants.MOST_STEPS)
    return first_status(
        (~jnp.isfinite(memory.error + c[0]), Status.NONFINITE),
        (succeeded, Status.SUCCESS),
        (stalled | (memory.tiny_steps >= constants.MOST_TINY_STEPS), Status.STALLED),
        otherwise=Status.RUNNING,
    )


def _stepped(
    problem: Composite,
    y: jax.Array,
    c: jax.Array,
    step: Direction,
    errors: Errors,
    memory: Memory,
    going: jax.Array,
    pushed: jax.Array,
) -> tuple[jax.Array, Memory, Search]:
    """Search along the step from `y`, and return the new `y`, the new memory, and the search.

    The point moves only if `going`. A step that was `pushed` off a saddle bypasses the filter.
    """
    region = Region(problem)
    mu, rows, n, root = memory.mu, memory.rows, region.n, epsilon(y) ** 0.5
    share = jnp.clip(1 - mu * region.count / errors.unit, constants.TO_BOUNDARY, 1 - root)
    longest = region.longest(memory.distances, step.distances, share)

    def moved(length: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        end = jnp.clip(y + length * step.y, region.lower, region.upper)
        c = problem.c(end[:n])
        return c, *region.reset(c, end, memory.distances + length * step.distances)

    def measures(c: jax.Array, y: jax.Array, distances: jax.Array) -> Measures:
        return region.violation(c, y, rows), (c[0] - mu * jnp.sum(jnp.log(distances))) / rows[0]

    # Accept a very short step without the filter, since rounding would hide its gain.
    short = jnp.all(jnp.abs(step.y) < root * jnp.concatenate([region.sizes(y[:n]), rows]))
    search = line_search(
        lambda length: (measures(*(end := moved(length))), end[1:]),
        measures(c, y, memory.distances),
        step.slope / rows[0],
        Search(longest, ~going, jnp.zeros((), int), memory.filter, (y, memory.distances)),
        jnp.maximum(memory.first[1], 1),
        pushed | short,
    )
    z = memory.z + region.longest(memory.z, step.z, share) * step.z
    taken = computed_once(going & search.found)
    y, distances, z = select(taken, (*search.point, z), (y, memory.distances, memory.z))
    central, drift = mu / distances, constants.MOST_DUAL_DRIFT
    higher = raised(region, errors, memory, search.found * longest, pushed)
    tiny = ~search.found | (search.length < constants.TINY_STEP)
    memory = memory._replace(
        s=y[n:],
        distances=distances,
        z=jnp.where(region.bounded, jnp.clip(z, central / drift, central * drift), 0),
        mu=higher,
        filter=select((higher > mu) | ~search.found, Filter.empty(y), search.filter),
        shift=jnp.where(step.tries > 0, step.shift, memory.shift),
        tiny_steps=jnp.where(tiny, memory.tiny_steps + 1, 0),
        pushes=memory.pushes + pushed,
    )
    return y, memory, search
