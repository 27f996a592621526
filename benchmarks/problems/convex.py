"""Every convex function beside its CVXPY form, and convex problems that pair them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import proxlin_jax as pl

X_SHAPE, C_SHAPE = (3, 3), (12, 3)


class Twin(NamedTuple):
    """A function of a matrix, and the map from a CVXPY matrix to its value and constraints."""

    function: Any
    form: Callable[[Any], tuple[Any, list[Any]]]


class OwnBerhu:
    """A user's function, with only a value and a proximal map: the reversed Huber penalty."""

    def __call__(self, y: jax.Array) -> jax.Array:
        """Return the value."""
        return jnp.sum(jnp.abs(y) + jnp.maximum(jnp.abs(y) - 1, 0) ** 2 / 2)

    def prox(self, y: jax.Array, t: jax.Array) -> jax.Array:
        """Return the proximal point."""
        soft = jnp.sign(y) * jnp.maximum(jnp.abs(y) - t, 0)
        return jnp.where(jnp.abs(y) > 1 + t, y / (1 + t), soft)


class OwnHalfSpace:
    """A user's set, whose value allows nothing for rounding: `Σ y ≤ −1`."""

    def __call__(self, y: jax.Array) -> jax.Array:
        """Return 0 inside and infinity outside."""
        return jnp.where(jnp.sum(y) <= -1, 0.0, jnp.inf)

    def prox(self, y: jax.Array, t: jax.Array) -> jax.Array:
        """Return the projection."""
        return y - jnp.maximum(jnp.sum(y) + 1, 0) / y.size


def _finite(function: Any, value: Callable[[Any], Any]) -> Twin:
    return Twin(function, lambda y: (value(y), []))


def _set(function: Any, *constraints: Callable[[Any], Any]) -> Twin:
    return Twin(function, lambda y: (0, [constraint(y) for constraint in constraints]))


def _infimal(function: Any, inner: Twin, penalty: Callable[[Any], Any]) -> Twin:
    def form(y: Any) -> tuple[Any, list[Any]]:
        p = cp.Variable(y.shape)
        value, constraints = inner.form(p)
        return value + penalty(y - p), constraints

    return Twin(function, form)


def _cones(y: Any) -> Any:
    return cp.norm(y[:, 1:], axis=1) <= y[:, 0]


def finite_functions(shape: tuple[int, int]) -> dict[str, Twin]:
    """Return the functions that can serve as `h` or as `g`."""
    w = np.random.default_rng(0).uniform(0.5, 2, shape)
    q, rows = w / 2.5, w[:, 0]
    linf = _finite(pl.LinfNorm(), lambda y: cp.max(cp.abs(y)))
    box, cone = _set(None, lambda y: y >= -0.2, lambda y: y <= 0.3), _set(None, _cones)
    return {
        "L1Norm": _finite(pl.L1Norm(w), lambda y: cp.sum(cp.multiply(w, cp.abs(y)))),
        "L2Norm": _finite(pl.L2Norm(), lambda y: cp.norm(y, "fro")),
        "weighted L2Norm": _finite(pl.L2Norm(w), lambda y: cp.norm(cp.multiply(w, y), "fro")),
        "LinfNorm": _finite(pl.LinfNorm(w), lambda y: cp.max(cp.multiply(w, cp.abs(y)))),
        "SquaredL2": _finite(pl.SquaredL2(w), lambda y: cp.sum(cp.multiply(w, y**2)) / 2),
        "ElasticNet": _finite(
            pl.ElasticNet(0.7, 0.4), lambda y: 0.7 * cp.sum(cp.abs(y)) + 0.2 * cp.sum_squares(y)
        ),
        "GroupL2": _finite(pl.GroupL2(rows), lambda y: rows @ cp.norm(y, axis=1)),
        "NuclearNorm": _finite(pl.NuclearNorm(1.5), lambda y: 1.5 * cp.normNuc(y)),
        "Huber": _finite(pl.Huber(0.3), lambda y: cp.sum(cp.huber(y, 0.3)) / 0.6),
        "Quantile": _finite(
            pl.Quantile(q), lambda y: cp.sum(cp.maximum(cp.multiply(q, y), cp.multiply(q - 1, y)))
        ),
        "Hinge": _finite(pl.Hinge(), lambda y: cp.sum(cp.pos(y))),
        "Logistic": _finite(pl.Logistic(), lambda y: cp.sum(cp.logistic(y))),
        "Max": _finite(pl.Max(), cp.max),
        "Linear": _finite(pl.Linear((w - 1) / 9), lambda y: cp.sum(cp.multiply((w - 1) / 9, y))),
        "multiple": _finite(2.5 * pl.Huber(0.01), lambda y: cp.sum(cp.huber(y, 0.01)) * 125),
        "distance to box": _infimal(
            pl.Distance(pl.Box(-0.2, 0.3)), box, lambda r: cp.norm(r, "fro")
        ),
        "distance to cone": _infimal(
            3 * pl.Distance(pl.SecondOrderCone()), cone, lambda r: 3 * cp.norm(r, "fro")
        ),
        "envelope": _infimal(pl.MoreauEnvelope(linf.function, 0.5), linf, cp.sum_squares),
        "own": _finite(
            OwnBerhu(), lambda y: cp.sum(cp.abs(y)) + cp.sum_squares(cp.pos(cp.abs(y) - 1)) / 2
        ),
    }


def restricted_functions() -> dict[str, Twin]:
    """Return the functions that are infinite somewhere, and so serve only as `g`."""
    lower = np.array([-0.1, -np.inf, 0.2])
    return {
        "Box": _set(pl.Box(lower, 0.2), lambda y: y[:, ::2] >= lower[::2], lambda y: y <= 0.2),
        "NonNegative": _set(pl.NonNegative(), lambda y: y >= 0),
        "Simplex": _set(pl.Simplex(), lambda y: y >= 0, lambda y: cp.sum(y) == 1),
        "L1Ball": _set(pl.L1Ball(0.8), lambda y: cp.sum(cp.abs(y)) <= 0.8),
        "L2Ball": _set(pl.L2Ball(0.4), lambda y: cp.norm(y, "fro") <= 0.4),
        "SecondOrderCone": _set(pl.SecondOrderCone(), _cones),
        "PSDCone": _set(pl.PSDCone(), lambda y: y >> 0, lambda y: y == y.T),
        "L1Norm in a box": Twin(
            pl.L1Norm(0.3) + pl.Box(-0.2, 0.3),
            lambda y: (0.3 * cp.sum(cp.abs(y)), [y >= -0.2, y <= 0.3]),
        ),
        "own set": _set(OwnHalfSpace(), lambda y: cp.sum(y) <= -1),
    }


H = finite_functions(C_SHAPE)
G = {"none": _set(None), **finite_functions(X_SHAPE), **restricted_functions()}


def affine(x: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    """Return `a x − b`, on matrices read row by row."""
    return (a @ x.ravel()).reshape(b.shape) - b


def data(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw the arguments of `affine`."""
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(np.prod(C_SHAPE), np.prod(X_SHAPE)))
    return a, (a @ rng.normal(size=a.shape[1]) / 2).reshape(C_SHAPE) + rng.normal(size=C_SHAPE)


def optimum(h: Twin, g: Twin, a: np.ndarray, b: np.ndarray) -> float:
    """Return CVXPY's least value of `g(x) + h(affine(x, a, b))`, which may be minus infinity."""
    x = cp.Variable(X_SHAPE)
    y = cp.reshape(a @ cp.vec(x, order="C"), b.shape, order="C") - b
    (h_value, h_constraints), (g_value, g_constraints) = h.form(y), g.form(x)
    problem = cp.Problem(cp.Minimize(h_value + g_value), h_constraints + g_constraints)
    solve = functools.partial(problem.solve, canon_backend=cp.SCIPY_CANON_BACKEND)
    try:
        return float(solve(solver=cp.CLARABEL))
    except cp.SolverError:
        return float(solve(solver=cp.SCS, eps=1e-10))
