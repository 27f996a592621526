"""Ten thousand fits of 4 parameters to 64 points, beside Optimistix and SciPy."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix as optx
import scipy.optimize

import proxlin_jax as pl

from ..harness import Timed, compiled, eager, once, race
from ..problems.fits import MODELS, NOISE, Model
from ..report import Report

_WIDTH = 2 * NOISE
# SciPy fits this many members, and its time is scaled to the whole batch.
_SAMPLE = 1000
_COLUMNS = "seconds", "compile seconds", "our speed-up", "share where our cost is no worse"


def _tolerance() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps) ** 0.5


def ours(model: Model, h: pl.ConvexFunction) -> Callable[[jax.Array], jax.Array]:
    """Return our fit of one member."""
    return lambda y: pl.solve(model.residual, model.start, h, args=(y,)).x


def marquardt(model: Model, linear_solver: Any) -> Callable[[jax.Array], jax.Array]:
    """Return Optimistix's."""
    solver = optx.LevenbergMarquardt(_tolerance(), _tolerance(), linear_solver=linear_solver)
    start = jnp.asarray(model.start)
    return lambda y: optx.least_squares(model.residual, solver, start, y, throw=False).value


def _bfgs(model: Model) -> Callable[[jax.Array], jax.Array]:
    def cost(x: jax.Array, y: jax.Array) -> jax.Array:
        size = jnp.abs(model.residual(x, y))
        return jnp.sum(jnp.where(size < _WIDTH, size**2 / (2 * _WIDTH), size - _WIDTH / 2))

    solver, start = optx.BFGS(_tolerance(), _tolerance()), jnp.asarray(model.start)
    return lambda y: optx.minimise(cost, solver, start, y, throw=False).value


def _scipy(model: Model, ys: np.ndarray, **options: Any) -> Timed:
    def residual(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return model.curve(x, np) - y

    def fit(y: np.ndarray) -> np.ndarray:
        return scipy.optimize.least_squares(
            residual, model.start, model.jacobian, args=(y,), **options
        ).x

    entry = once(lambda: np.array([fit(y) for y in ys[:_SAMPLE]]))
    entry.seconds *= len(ys) / len(entry.result)
    return entry


def _vmapped(member: Callable[..., Any], ys: np.ndarray) -> Timed:
    jax.clear_caches()  # So that no solver's compile time gains from another's tracing.
    return compiled(jax.vmap(member), ys)


def _compare(
    report: Report,
    title: str,
    problem: tuple[Model, pl.ConvexFunction, np.ndarray],
    peers: dict[str, Callable[..., Any]],
    loops: dict[str, dict[str, Any]],
) -> None:
    model, h, ys = problem
    entries = {name: _vmapped(f, ys) for name, f in {"vmap": ours(model, h), **peers}.items()}
    jax.clear_caches()
    entries = {"batch": eager(pl.batch(ours(model, h)), ys), **entries}
    race(*entries.values(), rounds=5)
    entries |= {name: _scipy(model, ys, **options) for name, options in loops.items()}

    def costs(entry: Timed) -> np.ndarray:
        return jax.vmap(lambda x, y: h(model.residual(x, y)))(entry.result, ys[: len(entry.result)])

    report.header(title, *_COLUMNS)
    best = entries["batch"]
    for name, entry in entries.items():
        theirs = costs(entry)
        share = np.mean(~(costs(best)[: len(theirs)] > theirs * (1 + 10 * _tolerance())))
        report.row(name, entry.seconds, entry.compile, entry.seconds / best.seconds, f"{share:.2%}")


def main(report: Report) -> None:
    """Compare three losses on each model."""
    huber = {"SciPy Huber": {"loss": "huber", "f_scale": _WIDTH}}
    for name, model in MODELS.items():
        clean, wild = (model.data(report.scaled(10_000), outliers) for outliers in (0, 0.1))
        rivals = {
            "Optimistix LM": marquardt(model, lineax.QR()),
            "Optimistix LM, Cholesky": marquardt(model, lineax.Normal(lineax.Cholesky())),
        }
        loops = {"SciPy trf": {}, "SciPy lm": {"method": "lm"}}
        _compare(report, f"{name}, squares", (model, pl.SquaredL2(), clean), rivals, loops)
        bfgs = {"Optimistix BFGS": _bfgs(model)}
        _compare(report, f"{name}, Huber", (model, pl.Huber(_WIDTH), wild), bfgs, huber)
        _compare(report, f"{name}, L1", (model, pl.L1Norm(), wild), {}, huber)
