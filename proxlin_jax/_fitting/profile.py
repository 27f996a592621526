"""Profile-likelihood intervals: how far each parameter can move while the others follow.

With one parameter held at `z`, let `τ(z) = √((least objective − best objective) / rise)`. It is
nearly linear in `z`, and an end of the interval is the first `z` at which `τ = 1`. Beyond a pole of
the model, or a period or a change of sign away, `τ` may be below 1 again. So the search is a
continuation: it accepts a stride only if the change of `τ` agrees with the slope of `τ`.

The refits are local, so a search can end early on a poor branch of the other parameters. If the
search for another end has reached a point beyond, it resumes from there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from .._core.numerics import divide, epsilon
from .._core.status import Status
from .._execution.lanes import map_solves
from .._linearization.call import Call
from .._linearization.problem import Problem
from .._runtime.control import select, while_loop
from .._runtime.sharding import varying
from .._solution import Solution

_MOST_SOLVES, _MOST_UNFINISHED = 120, 3
# The factor by which a search that is still inside the interval may lengthen its stride.
_GROWTH = 4
# From this near the end, as a share of its distance, one more Newton step leaves about the square.
_CLOSE = 1e-3
# A change of the root `τ` by less than this may be an error of the refits.
_NOISE = 0.02
# Over one stride, the final slope of `τ` may be this many times its mean slope.
_STEEPENING = 6
# Over a stride across 0, the two may differ by only this share.
_BEND = 0.25
# Otherwise each stride toward 0 divides the parameter by this factor.
_APPROACH = 16


def critical_value(level: jax.Array, freedom: jax.Array) -> jax.Array:
    """Return the `t` with `P(|T| < t) = level` for Student's law, or the normal one at infinity.

    This is Hill's approximation (Algorithm 396), since JAX has no such quantile.
    """
    tail, n = 1 - level, jnp.clip(freedom, 3, 1e6)
    x, a = ndtri(tail / 2), 1 / (n - 0.5)
    b = 48 / a**2
    c = ((20700 * a / b - 98) * a - 16) * a + 96.36
    d = ((94.5 / (b + c) - 3) / b + 1) * jnp.sqrt(a * jnp.pi / 2) * n
    y = (d * tail) ** (2 / n)
    far = 1 / (((n + 6) / (n * y) - 0.089 * d - 0.822) * (n + 2) * 3) + 0.5 / (n + 4)
    far = (far * y - 1) * (n + 1) / (n + 2) + 1 / y
    c += jnp.where(n < 5, 0.3 * (n - 4.5) * (x + 0.6), 0)
    c += (((0.05 * d * x - 5) * x - 7) * x - 2) * x + b
    near = (((((0.4 * x**2 + 6.3) * x**2 + 36) * x**2 + 94.5) / c - x**2 - 3) / b + 1) * x
    many = jnp.sqrt(n * jnp.where(y > 0.05 + a, jnp.expm1(a * near**2), far))
    one, two = jnp.tan(jnp.pi / 2 * level), level * jnp.sqrt(2 / (1 - level**2))
    return jnp.select([freedom <= 1, freedom == 2, jnp.isinf(freedom)], [one, two, -x], many)


class Scales(NamedTuple):
    """What the linearised model expects of the intervals.

    Attributes:
        moves: Row `k` is the move of all parameters to the upper end of parameter `k`.
        alone: Each interval's half width if the other parameters were fixed.
    """

    moves: jax.Array
    alone: jax.Array


class _Refit(NamedTuple):
    """The best fit at `z`, which is the parameter or, for its lower end, minus the parameter.

    Attributes:
        root: `τ(z)`.
        slope: The derivative of the least objective with respect to `z`.
    """

    z: jax.Array
    x: jax.Array
    dual: jax.Array
    root: jax.Array
    slope: jax.Array


class _End(NamedTuple):
    """Where a search ended: −∞ before it, ∞ at the bound, and NaN if it failed.

    Attributes:
        x: The furthest point of the confidence region that it reached.
        slope: As in `_Refit`, or 0 unless `τ = 1` there.
    """

    z: jax.Array
    x: jax.Array
    dual: jax.Array
    slope: jax.Array


class _Search(NamedTuple):
    """Newton's method for `τ(z) = 1`, in a bracket.

    Attributes:
        inside: The furthest refit known to be joined to the estimate within the interval.
        outside: The nearest `z` that was not accepted. Its refit may have started too far away, so
            it is tried again when `inside` has come much closer.
        reach: How far `outside` was from `inside` when it was tried.
        stride: How far beyond `inside` the next trial may lie.
        wary: Whether 0 lies ahead, and may be a singular point.
        drift: An estimate of `dx / dz`.
        end: The result, whose `z` is NaN until it is found.
    """

    solves: Any
    unfinished: Any
    trial: jax.Array
    inside: _Refit
    outside: jax.Array
    reach: jax.Array
    stride: jax.Array
    wary: jax.Array
    drift: jax.Array
    end: _End


def _pinned(p: jax.Array, c: Call, chosen: jax.Array, value: jax.Array) -> Any:
    return c(jnp.where(chosen, value, p))


def profile_ends(
    solve: Callable[[Problem], Solution],
    problem: Problem,
    best: Solution,
    rise: jax.Array,
    scales: Scales,
    bounds: jax.Array,
) -> jax.Array:
    """Return the lower and the upper ends, where the least objective exceeds `best` by `rise`.

    An end that is never reached is the parameter's bound.
    """
    given = jax.lax.stop_gradient((problem, best, rise, scales, bounds))
    n, composite = best.x.size, problem._composite()
    tasks = jnp.arange(2 * n)

    def one_round(_: Any, earlier: _End) -> _End:
        return map_solves(lambda task: _search(solve, *given, earlier, task), tasks)

    def end(task: jax.Array, found: _End) -> jax.Array:
        side, chosen = task // n, jnp.arange(n) == task % n
        bound, value = bounds[side, task % n], (sign := 2 * side - 1) * found.z
        regular = jnp.isfinite(value) & (found.slope > 0)
        # By the envelope theorem the profile moves with the data as the Lagrangian does.
        x = jnp.where(regular, found.x, given[1].x)
        x = jnp.where(~chosen & (x == bounds[0]), bounds[0], x)
        c = composite.c(jnp.where(~chosen & (x == bounds[1]), bounds[1], x))
        lagrangian = jnp.vdot(jnp.where(regular, found.dual, 0), c)
        excess = lagrangian + composite.h.value(jax.lax.stop_gradient(c)) - best.value - rise
        change = (excess - jax.lax.stop_gradient(excess)) / jnp.where(regular, found.slope, 1)
        value -= jnp.where(regular, sign * change, 0)
        return jnp.where(jnp.isinf(found.z), bound, value).astype(best.x.dtype)

    x, zero = given[1].x, jnp.zeros((), best.x.dtype)
    blank = _End(zero - jnp.inf, x, composite.h.layout.flatten(given[1].dual), zero)
    blank = jax.tree.map(lambda a: jnp.broadcast_to(a, (2 * n, *a.shape)), blank)
    found = jax.lax.fori_loop(0, 2, one_round, varying(blank))
    ends: jax.Array = jax.lax.map(lambda pair: end(*pair), (tasks, found)).reshape(2, n)
    return jnp.where(best.success, ends, jnp.nan)


def _search(
    solve: Callable[[Problem], Solution],
    problem: Problem,
    best: Solution,
    rise: jax.Array,
    scales: Scales,
    bounds: jax.Array,
    earlier: _End,
    task: jax.Array,
) -> _End:
    """Find end number `task`, of the lower ends and then the upper, given all `earlier` ones."""
    (side, k), composite = jnp.divmod(task, best.x.size), problem._composite()
    sign, chosen = 2 * side - 1, jnp.arange(best.x.size) == k
    centre, limit, eps = sign * best.x[k], sign * bounds[side, k], epsilon(best.x)
    flatten, tolerance, move = composite.h.layout.flatten, eps ** (1 / 3), scales.moves[k]
    size = jnp.maximum(jnp.abs(centre), jnp.nan_to_num(scales.alone[k], posinf=0))
    size = jnp.where(size == 0, 1, size)
    # A parameter that is barely determined has a standard error that says nothing of its profile.
    likely = (move[k] > 0) & (move[k] < size / tolerance)
    first = jnp.maximum(jnp.where(likely, move[k], size / 2), 4 * eps * jnp.abs(centre))
    # Further out, rounding alone would raise the objective.
    horizon = jnp.minimum(centre + jnp.maximum(first, size) * eps**-0.4, limit)
    # A `z` below this counts as 0.
    tiny = eps**0.75 * jnp.where(centre == 0, first, jnp.minimum(first, jnp.abs(centre)))

    def refit(s: _Search) -> tuple[_Refit, jax.Array]:
        value = sign * s.trial
        starts = jnp.stack([s.inside.x, s.inside.x + (s.trial - s.inside.z) * s.drift])
        starts = jnp.where(chosen, value, jnp.clip(starts, *bounds))
        still, moved = jax.lax.map(lambda x: composite.h.value(composite.c(x)), starts)
        start = jnp.where((moved < still) | jnp.isnan(still), starts[1], starts[0])
        solution = solve(problem._with(c=Call(_pinned, (problem._c, chosen, value)), x0=start))
        x, dual = jnp.where(chosen, value, solution.x), flatten(solution.dual)
        slope = sign * jnp.vdot(dual, jax.jvp(composite.c, (x,), (chosen.astype(x.dtype),))[1])
        root = jnp.sqrt(jnp.maximum(solution.value - best.value, 0) / rise)
        return _Refit(s.trial, x, dual, root, slope), solution.status == int(Status.MAX_STEPS)

    def scale(z: jax.Array) -> jax.Array:
        return jnp.minimum(z - centre, jnp.abs(z))

    def advance(s: _Search) -> _Search:
        new, unfinished = refit(s)
        step, rate = new.z - s.inside.z, new.slope / (2 * rise * jnp.maximum(new.root, _NOISE))
        change = new.root - s.inside.root
        joined = _is_smooth(change, step * rate, crossing=s.wary & (new.z > 0))
        # A short stride may fall, or drop to a better branch of the other parameters.
        joined |= step <= scale(s.inside.z) / 16
        accepted = joined & (new.root < 1)
        # An unfinished solve does not show that the objective must rise so much.
        usable = joined & jnp.isfinite(new.root) & (accepted | ~unfinished)
        newton = jnp.where(usable & (rate > 0), new.z + divide(1 - new.root, rate), jnp.inf)

        inside = select(accepted, new, s.inside)
        outside = jnp.where(accepted, jnp.where(new.z < s.outside, s.outside, jnp.inf), new.z)
        reach, gap = jnp.where(accepted, s.reach, step), outside - inside.z
        stride = jnp.maximum(s.stride, jnp.where(accepted, _GROWTH * step, 0))
        # Toward a singularity, τ would change as much again over the short way that is left.
        regular = (change > _NOISE) & (-new.z < step / 8) & (-new.z * rate < change / 8)
        wary = s.wary & ~(accepted & (regular | (new.z >= -tiny)))
        again = accepted & ((gap < reach / 6) | (wary != s.wary))
        trial = jnp.where(again, outside, _between(inside.z, outside, wary))
        trial = jnp.where((inside.z < newton) & (newton < outside), newton, trial)
        trial = jnp.minimum(trial, jnp.minimum(inside.z + stride, horizon))
        drift = jnp.where(usable & (new.root < 2), divide(new.x - s.inside.x, step), s.drift)

        close = jnp.abs(new.root - 1) < max(tolerance, _CLOSE)
        close &= ~unfinished & (jnp.abs(newton - new.z) <= (new.z - centre) / 32)
        # The model's domain ends here, or the profile jumps.
        narrow = gap <= tolerance * scale(inside.z) + 2 * eps * jnp.abs(inside.z) + tiny
        z = jnp.select(
            [accepted & (new.z >= horizon), close, narrow & ~accepted],
            [jnp.inf, jnp.minimum(newton, limit), inside.z],
            jnp.nan,
        )
        counts = s.solves + 1, s.unfinished + (unfinished & ~accepted)
        end = _End(z, jnp.where(close, new.x, inside.x), new.dual, jnp.where(close, new.slope, 0))
        following = _Search(*counts, trial, inside, outside, reach, stride, wary, drift, end)
        return jax.tree.map(lambda a, old: a.astype(old.dtype), following, s)

    def going(s: _Search) -> jax.Array:
        allowed = (s.solves < _MOST_SOLVES) & (s.unfinished < _MOST_UNFINISHED)
        return wanted & jnp.isnan(s.end.z) & allowed

    old, zero = jax.tree.map(lambda a: a[task], earlier), jnp.zeros_like(centre)
    furthest = earlier.x[jnp.argmax(sign * earlier.x[:, k])]
    z, fresh = sign * furthest[k], old.z == -jnp.inf
    wanted = best.success & (fresh | (z - centre > (1 + _NOISE) * (old.z - centre)))
    end = jnp.select(
        [(centre == limit) | jnp.isinf(rise), rise == 0], [zero + jnp.inf, centre], jnp.nan
    )
    start = _Search(
        solves=jnp.int32(0),
        unfinished=jnp.int32(0),
        trial=jnp.where(fresh, jnp.minimum(centre + first, horizon), z),
        inside=_Refit(z, furthest, old.dual, zero, zero),
        outside=zero + jnp.inf,
        reach=zero,
        stride=jnp.where(fresh, first, z - centre),
        wary=z < -tiny,
        drift=jnp.where(fresh & likely & jnp.isfinite(move), sign * move / first, 0),
        end=old._replace(z=end),
    )
    return select(wanted, while_loop(going, advance, start).end, old)


def _is_smooth(change: jax.Array, tangent: jax.Array, crossing: jax.Array) -> jax.Array:
    """Tell whether the `change` of `τ` over a stride suits the stride times its final slope.

    Models are often singular or symmetric where a parameter is 0, and from far away that leaves no
    trace above the noise. So a stride `crossing` 0 must be nearly linear.
    """
    rising = (jnp.minimum(change, tangent) >= -_NOISE) & (
        tangent <= _STEEPENING * jnp.maximum(change, 0) + _NOISE
    )
    return jnp.where(crossing, jnp.abs(tangent - change) < _BEND * change, rising)


def _between(inside: jax.Array, outside: jax.Array, wary: jax.Array) -> jax.Array:
    """Split a bracket that may span many orders of magnitude. If `wary`, stop short of 0."""
    wide = jnp.abs(outside) > _APPROACH**2 * jnp.abs(inside)
    middle = inside + (outside - inside) / jnp.where(wide, _APPROACH, 2)
    return jnp.where(wary & (outside > inside / _APPROACH), inside / _APPROACH, middle)
