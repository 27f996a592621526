"""Telling whether a solve ran off toward an infimum at infinity, and in which unknowns.

Such a point is stationary to rounding, so the test of success cannot tell it from a minimum. Here
the objective is sampled along paths `x_i t^(d_i)`, which pass through the solution at `t = 1`. The
unknowns that grow with `t` have run off if two things hold:

- For `t > 1`, the objective does not rise by more than its rounding error.
- For `t < 1`, it does rise, so the objective is not simply independent of those unknowns.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .._core.layout import Layout
from .._core.trees import PyTree, per_leaf
from .._execution.host import original_errors
from .._functions.catalogue.sets import Box
from .._runtime.cache import SMALL
from .._runtime.sharding import with_inferred_sharding
from .._solution import Solution
from .diagnosis import listed, value_of_c
from .grey_box import calls_grey_box
from .problem import Problem

# Returns `c(x)` as a real vector, and its Jacobian, using a program that is already compiled.
Linearize = Callable[[PyTree], tuple[np.ndarray, np.ndarray]]

# A solve is examined only after this many steps, and if an unknown has grown by this factor.
_FEWEST_STEPS, _GROWTH = 12, 1.5
# If sampling needs a compilation, or calls a grey box, `|x| / max(|x₀|, 1)` must also reach these.
_GROWTH_TO_COMPILE, _GROWTH_TO_SIMULATE = 10.0, 1e4
# The factors by which `t` grows beyond 1. No product of them is an integer, so that a periodic
# objective does not look constant.
_OUTWARD = (1.13, 2.41, 2.71)
# As `t` is halved again and again, the objective's rise must reach this many times the first rise
# that exceeds rounding.
_LEVELLING = 100.0
# Halve `t` until the unknowns are back at the size of their start, and then this many more times.
_SPARE_HALVINGS = 10
# A change of `c` is negligible if it is below this fraction of `‖c‖` at the solution.
_SLIGHT = 5e-3
# If a sample is not finite, as after an overflow, try once more with this smaller factor.
_NEAREST = 1.01
_MOST_PATHS, _MOST_CORRECTIONS, _STEEPEST_POWER = 8, 3, 4.0
# The rounding error of a value, in units of its last place.
_ROUNDING = 16.0


def took_long(solution: Solution) -> bool:
    """Tell whether a solve took enough steps to have run off."""
    return not isinstance(solution.steps, jax.core.Tracer) and int(solution.steps) >= _FEWEST_STEPS


def run_off(
    problem: Problem,
    solution: Solution,
    compiled_model: Callable[[], Linearize | None],
    *,
    is_program: bool,
) -> str:
    """Name the unknowns that have run off, with their values, or return an empty string.

    `is_program` says that the call came from `minimize`. Then `c(x)` holds the objective, the
    equations and the inequalities.
    """
    layout = Layout.of(solution.x, solution.value.dtype)
    x, x0 = layout.flatten_on_host(solution.x), layout.flatten_on_host(problem._x0)
    grown = np.abs(x) / _GROWTH > np.abs(x0)
    if not grown.any():
        return ""
    growth = np.abs(x) / np.maximum(np.abs(x0), 1)
    if (linearize := compiled_model()) is None:
        if growth.max() < _GROWTH_TO_COMPILE:
            return ""
        if growth.max() < _GROWTH_TO_SIMULATE and _has_grey_box(problem, solution.x):
            return ""
    sampler = _Sampler(problem, solution, layout, linearize, is_program)
    found = np.zeros_like(grown)
    with np.errstate(all="ignore"):
        for powers, lead in sampler.paths(grown, growth):
            growing = grown & (powers > 0.25)
            if (growing & ~found).any() and sampler.runs_off(powers, lead):
                found |= growing
    marks = iter(jax.tree.leaves(layout.unflatten(found.astype(x.dtype))))
    return listed(solution.x, "x", lambda _: next(marks))


@dataclasses.dataclass
class _Sampler:
    """Evaluates the objective along paths through the solution. Its own arithmetic is in NumPy."""

    problem: Problem
    solution: Solution
    layout: Layout
    linearize: Linearize | None
    is_program: bool

    def __post_init__(self) -> None:
        self.x = self.layout.flatten_on_host(self.solution.x).astype(float)
        self.x0 = self.layout.flatten_on_host(self.problem._x0).astype(float)
        self.eps = float(np.finfo(self.layout.dtype).eps)
        self.y_layout = Layout.of(self.solution.dual, self.layout.dtype)
        self.w = self.y_layout.flatten_on_host(self.solution.dual).astype(float)
        self.c, self.jacobian = self._evaluate(self.x)
        # The entries of `c` that a path holds fixed: the active constraints in `minimize`, and
        # otherwise all entries.
        self.kept = np.ones(self.c.size, bool)
        if self.is_program:
            self.equations = slice(1, 1 + Layout.of(self.solution.dual[1], self.x.dtype).size)
            self.kept = self.w != 0
            self.kept[self.equations], self.kept[0] = True, False

    def paths(self, grown: np.ndarray, growth: np.ndarray) -> Iterator[tuple[Any, int | None]]:
        """Yield the powers `d` of each path, and the index of its leading unknown or None.

        A path with a leading unknown follows a valley: that unknown has the power 1, and the others
        move so as to keep `c` the same.
        """
        order, idle = np.argsort(-growth), np.ones_like(grown)
        if self.jacobian is not None and np.isfinite(self.jacobian * self.x).all():
            # Column `j` of `(AᵀA + δ² I)⁻¹`, for `A = J diag(x)`, is the relative change of `x`
            # that moves `x_j` with the least effect on `c`.
            a = self.jacobian[self.kept] * self.x
            _, sigma, v = np.linalg.svd(np.linalg.qr(self._damped(a), mode="r"))
            scaled = v.T * (self._slight / sigma)
            inverse = scaled @ scaled.T
            weak = grown & (np.diag(inverse) > 1)
            for j in order[weak[order]][:_MOST_PATHS]:
                yield np.clip(inverse[j] / inverse[j, j], -_STEEPEST_POWER, _STEEPEST_POWER), j
            # If `h` is coercive, `c` stays bounded. So only an unknown whose effect on `c` is
            # negligible can have run off.
            if self.problem._h._is_coercive:
                idle = np.linalg.norm(a, axis=0) < self._slight
        # Then scale groups of unknowns together: the one that grew most, the top two, and so on.
        order, sizes = order[(grown & idle)[order]], np.arange(1, _MOST_PATHS + 1)
        for size in (*sizes[sizes < order.size], order.size):
            yield np.isin(np.arange(grown.size), order[:size]).astype(float), None
        if (idle & ~grown).any():
            yield idle.astype(float), None

    def runs_off(self, powers: np.ndarray, lead: int | None) -> bool:
        """Tell whether the objective levels off along this path, and does not rise again."""
        return self._stays_low(powers, lead) and self._levels_off(powers, lead)

    def _stays_low(self, powers: np.ndarray, lead: int | None) -> bool:
        x = self.x
        for factor in _OUTWARD:
            last, wanted = x, x * factor**powers
            x, rise = self._sample(wanted, lead)
            if np.any((np.abs(x) < np.abs(wanted) / 1.1) & (powers == 1)):
                return False  # The domain of `g` ends here.
            if np.isnan(rise) and lead is not None and not self.is_program:
                return not self._sample(last * _NEAREST**powers, lead)[1] > 1
            if not rise <= 1:
                return False
        return True

    def _levels_off(self, powers: np.ndarray, lead: int | None) -> bool:
        x, first = self.x, None
        octaves = np.log2(np.abs(x)) - np.log2(np.where(self.x0 == 0, 1, np.abs(self.x0)))
        for _ in range(int(octaves.max(initial=0, where=powers == 1)) + _SPARE_HALVINGS):
            x, rise = self._sample(x * 0.5**powers, lead)
            if not np.isfinite(rise):
                return False
            if first is not None and rise > _LEVELLING * first:
                return True
            first = rise if first is None and rise > 1 else first
        return False

    def _sample(self, x: np.ndarray, lead: int | None) -> tuple[np.ndarray, float]:
        """Return a point near `x`, and the objective's rise there in units of its rounding error.

        If `lead` is given, take Gauss-Newton steps in the other unknowns, to bring `c` back to its
        value at the solution.
        """
        best = x, np.nan
        for _ in range(1 + _MOST_CORRECTIONS * (lead is not None and self.kept.any())):
            if not np.isfinite(x.astype(self.layout.dtype)).all():
                break
            c, jacobian = self._evaluate(x := self._projected(x))
            if (rise := self._rise(x, c)) < best[1] or np.isnan(best[1]):
                best = x, rise
            if rise <= 1 or lead is None or jacobian is None:
                break
            free = np.where(np.arange(x.size) == lead, 0, x)
            a, misfit = jacobian[self.kept] * free, (self.c - c)[self.kept]
            if not np.isfinite(a.sum() + misfit.sum()):
                break
            x = x + free * np.linalg.lstsq(self._damped(a), np.pad(misfit, (0, x.size)))[0]
        return best

    def _rise(self, x: np.ndarray, c: np.ndarray) -> float:
        if not np.isfinite(c).all():
            return np.nan
        terms = np.abs(self.c)
        if self.jacobian is not None:
            terms = terms + np.nan_to_num(np.abs(self.jacobian) @ np.abs(self.x))
        noise = _ROUNDING * self.eps * terms
        if self.is_program and np.any(self._violation(c) > self._violation(self.c) + 10 * noise):
            return np.inf
        error = self.eps ** (2 / 3) * abs(self._least) + np.abs(self.w) @ noise
        error = max(error, float(np.finfo(self.layout.dtype).tiny))
        return min(float((self._objective(x, c) - self._least) / error), np.finfo(float).max)

    def _violation(self, c: np.ndarray) -> np.ndarray:
        violation = np.maximum(-c, 0)
        violation[0], violation[self.equations] = 0, np.abs(c[self.equations])
        return violation

    @functools.cached_property
    def _least(self) -> float:
        return self._objective(self.x, self.c)

    @functools.cached_property
    def _slight(self) -> float:
        """The norm of a negligible change of `c`, from `‖c‖` at the start and at the solution."""
        start = self._evaluate(self._projected(self.x0))[0]
        first, last = (np.linalg.norm(c[self.kept]) for c in (start, self.c))
        return float(np.fmax(self.eps ** (1 / 3) * first, _SLIGHT * last)) or self.eps

    @functools.cached_property
    def _bounds(self) -> Any:
        box: Any = self.problem._g
        x, bounds = self.solution.x, (box.lower, box.upper)
        if jax.tree_util.all_leaves([x]):
            # Unlike `per_leaf`, this compiles nothing.
            return [[np.asarray(bound, x.dtype)] for bound in bounds]
        return jax.device_get([per_leaf(bound, x, "bounds") for bound in bounds])

    def _damped(self, a: np.ndarray) -> np.ndarray:
        return np.vstack([a, self._slight / 30 * np.eye(self.x.size)])

    def _evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        point = self.layout.unflatten(x)
        try:
            with original_errors():
                if self.linearize is not None:
                    c, jacobian = self.linearize(point)
                    return c.astype(float), jacobian
                y = with_inferred_sharding(value_of_c, self.problem, point)
                return self.y_layout.flatten_on_host(y).astype(float), None
        except Exception:
            # The user's code may raise an error this far from the points that the solve visited.
            return np.full(self.y_layout.size, np.nan), None

    def _objective(self, x: np.ndarray, c: np.ndarray) -> float:
        if self.is_program:
            return float(c[0])
        point, y = self.layout.unflatten(x), self.y_layout.unflatten(c)
        return float(with_inferred_sharding(_objective, self.problem, point, y))

    def _projected(self, x: np.ndarray) -> np.ndarray:
        if self.problem._g is None:
            return x
        point = self.layout.unflatten(x)
        if isinstance(self.problem._g, Box):
            parts = zip(jax.tree.leaves(point), *self._bounds, strict=True)
            point = self.layout.structure.unflatten([np.clip(*part) for part in parts])
        else:
            point = with_inferred_sharding(_projection, self.problem, point)
        return self.layout.flatten_on_host(point).astype(float)


def _has_grey_box(problem: Problem, x: PyTree) -> bool:
    return calls_grey_box(jax.make_jaxpr(value_of_c)(problem, x).jaxpr)


@SMALL
def _objective(problem: Problem, x: PyTree, y: PyTree) -> jax.Array:
    flat = problem._composite()
    return flat.value(flat.x_layout.flatten(x), flat.h.layout.flatten(y))


@SMALL
def _projection(problem: Problem, x: PyTree) -> PyTree:
    flat: Any = problem._composite()
    return flat.x_layout.unflatten(flat.g.project(flat.x_layout.flatten(x)))
