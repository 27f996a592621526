"""Graduated non-convexity (Yang, Antonante, Tzoumas and Carlone, 2020), around any solve.

The search minimises Geman and McClure's loss `Σ r² / (1 + z)`, with `z = (r / (width · f_scale))²`.
A round takes a few steps on `Σ r² / (1 + z)²` with `z` held fixed. Up to a constant that sum lies
above the loss, so the loss falls too. A descent is a series of rounds whose width moves to 1.

A descent that begins wide enough for the loss to be convex depends little on its start. That wastes
a good start, such as odometry, so descents begin at up to five different widths. Outliers of high
leverage can mislead all of them. So if there are few unknowns, further rounds each fit a minimal
sample of the residuals, as in Fischler and Bolles's RANSAC. Finally the user's loss is minimised
from the best point that any descent or sample reached.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import routing
from .._core.conversion import check_flag
from .._core.trees import PyTree, as_inexact, ravel, size_of, unravel, without_derivative
from .._functions.named_losses import NONCONVEX, Loss
from .._linearization.call import Call
from .._linearization.problem import Problem
from .._methods.driver import Settings
from .._runtime.control import select, while_loop
from .._solution import Solution
from .compiled import compiled, compiled_small
from .loops import run_loop, with_step_limit

Solve = Callable[[Problem, Settings], Solution]

# The steps in one round. Its weights are soon out of date, so it need not converge.
_STEPS = 3
# Keep a width until a round lowers the loss by less than this fraction, or for this many rounds.
_SETTLED, _MOST_ROUNDS = 1e-3, 10
# Then move the width toward 1 by the factor `max(_FACTOR, width^_POWER)`. With the power, even a
# residual of 1e30 costs few rounds.
_FACTOR, _POWER = 2.0, 0.1
# Descents begin at these widths, and at two more from the median and the largest residual. A width
# below 1 first fits the residuals that are already small. That reduces their neighbours too, before
# any outlier has much weight.
_OPENINGS = (1 / 3, 1.0, 3.0)
# Stop sampling once the probability that every sample so far held an outlier is below `_MISS`.
_MISS, _MOST_SAMPLES = 1e-3, 200


def with_graduation(solve: Solve, graduated: Any, loss: str) -> Solve:
    """Wrap `solve` in the search if `graduated`. The problem's `c` must then come from `warped`."""
    check_flag(graduated, "graduated")
    if graduated and loss not in NONCONVEX:
        raise ValueError(
            f"`graduated=True` needs a nonconvex `loss`, one of {', '.join(NONCONVEX)}; got "
            f'{loss!r}, which is convex. For gross outliers, pass `loss="geman_mcclure"`.'
        )
    return _Graduated(solve) if graduated else solve


class _Point(NamedTuple):
    """A point, with the `norms` of its residuals or blocks, and `sizes = norms / f_scale`."""

    x: PyTree
    norms: PyTree
    sizes: PyTree

    @classmethod
    def of(cls, x: PyTree, residuals: PyTree, loss: Loss) -> "_Point":
        scaled = jax.tree.map(lambda r, scale: r * (1 / scale), residuals, loss.scales(residuals))
        return cls(x, *jax.tree.map(loss.norms, (residuals, scaled)))

    def roots(self, width: jax.Array) -> PyTree:
        """Return the square roots of the weights, `1 / (1 + z)`."""
        return jax.tree.map(lambda a: 1 / (1 + jnp.square(a / width.astype(a.dtype))), self.sizes)

    def widened_loss(self, width: jax.Array) -> jax.Array:
        return jnp.sum(jnp.square(ravel(self.norms) / jnp.hypot(1, ravel(self.sizes) / width)))


class _Search(NamedTuple):
    """The state between two rounds.

    Attributes:
        openings: The widths at which a descent may begin.
        opened: The width at which the current descent began, or infinity after the last descent.
        point: Where the next round starts.
        roots: The square roots of that round's weights.
        rounds: How many rounds have been taken at this `width`.
        samples: How many samples have been fitted.
        best: The best point at which a descent or a sample has ended.
        least: The user's loss at that point.
    """

    start: _Point
    openings: jax.Array
    opened: jax.Array
    point: _Point
    roots: PyTree
    width: jax.Array
    rounds: jax.Array
    samples: jax.Array
    best: _Point
    least: jax.Array
    going: jax.Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Graduated:
    solve: Solve

    def __call__(self, problem: Problem, settings: Settings) -> Solution:
        quiet = dataclasses.replace(settings, progress=False)
        best = run_loop(
            functools.partial(_search_in_python, self),
            functools.partial(_search_in_a_program, self),
            problem,
            quiet,
        )
        ones = jax.tree.map(lambda size: np.ones(size.shape, size.dtype), best.sizes)
        last = self.solve(_weighted(problem, best.x, ones, problem._c.parts[1]), settings)
        outliers = _outliers(*without_derivative((problem._c, last.x)))
        return dataclasses.replace(last, outliers=outliers)

    def round(self, problem: Problem, settings: Settings, search: _Search) -> _Search:
        squares = problem._c.parts[1].infinitely_wide()
        x = self.solve(_weighted(problem, search.point.x, search.roots, squares), settings).x
        return _advance(problem._c, search, x)


def _weighted(problem: Problem, x0: PyTree, roots: PyTree, loss: Loss) -> Problem:
    """Pose a round or the last solve. They differ only in numbers, and so share a program."""
    return problem._with(x0=x0, c=Call(_weighted_warp, (problem._c.parts[0], roots, loss)))


def _weighted_warp(x: PyTree, residual: Call, roots: PyTree, loss: Loss) -> PyTree:
    return jax.tree.map(jnp.multiply, roots, loss.warp(residual(x)))


def _search_in_python(plan: _Graduated, problem: Problem, settings: Settings) -> _Point:
    settings = with_step_limit(settings, _STEPS)
    search = _first_round(problem._c, problem._x0, problem._g)
    while search.going:
        search = plan.round(problem, settings, search)
    return search.best


@compiled
def _search_in_a_program(plan: _Graduated, problem: Problem, settings: Settings) -> _Point:
    problem, settings = without_derivative((problem, settings))
    settings = dataclasses.replace(with_step_limit(settings, _STEPS), history_length=None)
    first = _first_round(problem._c, problem._x0, problem._g)
    return while_loop(lambda s: s.going, lambda s: plan.round(problem, settings, s), first).best


@compiled_small
def _first_round(c: Call, x0: PyTree, box: Any) -> _Search:
    (residual, loss), x = c.parts, as_inexact(x0)
    x = x if box is None else box.prox(x, 1.0)
    start = _Point.of(x, residual(x), loss)
    sizes = ravel(start.sizes)
    # Exempt residuals and absent points have size 0.
    sizes = jnp.where((sizes > 0) & (sizes < jnp.inf), sizes, jnp.nan)
    # The loss is convex up to `z = 1 / 3`.
    median, widest = jnp.nanmedian(sizes), 3**0.5 * jnp.nanmax(sizes, initial=0)
    openings = jnp.array(
        [*_OPENINGS, *(jnp.fmax(w, _OPENINGS[-1]) for w in (median, widest))], sizes.dtype
    )
    width, least = openings[0], jnp.asarray(jnp.inf, sizes.dtype)
    roots, zero, going = start.roots(width), jnp.int32(0), jnp.asarray(True)
    return _Search(start, openings, width, start, roots, width, zero, zero, start, least, going)


@compiled_small
def _advance(c: Call, search: _Search, x: PyTree) -> _Search:
    """Given the end of a round, keep the width, move it, open the next descent or draw a sample."""
    residuals, loss = c.parts[0](x), c.parts[1]
    point, width, rounds = _Point.of(x, residuals, loss), search.width, search.rounds + 1
    gained = point.widened_loss(width) < (1 - _SETTLED) * search.point.widened_loss(width)
    sampled = search.opened == jnp.inf
    kept = gained & (rounds < _MOST_ROUNDS)
    ended = sampled | (~kept & (width == 1))
    factor = jnp.maximum(_FACTOR, width**_POWER)
    moved = jnp.clip(1, width / factor, width * factor)

    # Losses within the fraction `_SETTLED` count as tied, and the earlier, narrower descent wins.
    value = jnp.sum(jnp.square(jnp.abs(ravel(loss.warp(residuals)))))
    better = ended & (value < (1 - _SETTLED) * search.least)
    best, least = select(better, (point, value), (search.best, search.least))

    wider = search.openings > _FACTOR * search.opened
    opening = jnp.min(search.openings, where=wider, initial=jnp.inf)
    opened, width, point = select(
        ended,
        (opening, opening, search.start),
        (search.opened, jnp.where(kept, width, moved), point),
    )
    roots, going, samples = point.roots(width), opened < jnp.inf, search.samples + sampled
    # A minimal sample has about as many numbers as there are unknowns.
    size = math.ceil(size_of(x) * size_of(point.sizes) / max(size_of(residuals), 1))
    if size <= routing.LARGEST_SAMPLE:
        weights, wanted = _sample(search.start, best, size, samples)
        point, roots = select(going, (point, roots), (best, weights))
        going |= wanted
    rounds = jnp.where(kept & ~ended, rounds, 0)
    return search._replace(
        opened=opened,
        point=point,
        roots=roots,
        width=width,
        rounds=rounds,
        samples=samples,
        best=best,
        least=least,
        going=going,
    )


def _sample(start: _Point, best: _Point, size: int, number: jax.Array) -> tuple[PyTree, jax.Array]:
    """Return weights of 1 for a sample and for exempt residuals, and whether to fit that sample."""
    sizes = ravel(best.sizes)
    counted = (sizes > 0) | (ravel(start.sizes) > 0)
    ranks, total = jnp.cumsum(counted, dtype=jnp.int32), jnp.sum(counted, dtype=sizes.dtype)
    draws = jnp.asarray(np.random.default_rng(0).random((_MOST_SAMPLES + 1, size)), sizes.dtype)
    chosen = jnp.any(ranks == jnp.ceil(total * draws[number]).astype(jnp.int32)[:, None], axis=0)
    clean = (jnp.sum(counted & (sizes <= 1), dtype=sizes.dtype) / total) ** size
    wanted = ((1 - clean) ** number.astype(sizes.dtype) > _MISS) & (number < _MOST_SAMPLES)
    return unravel((chosen | ~counted).astype(sizes.dtype), best.sizes), wanted


@compiled_small
def _outliers(c: Call, x: PyTree) -> PyTree:
    residual, loss = c.parts
    sizes = _Point.of(x, residual(x), loss).sizes
    return jax.tree.map(lambda a: a > 1 if loss.axis is None else a.squeeze(loss.axis) > 1, sizes)
