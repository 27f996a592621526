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
from proxlin_jax._execution.kernel import run_as_one_kernel

from ..harness import Timed, compiled, eager, once, race
from ..problems.fits import MODELS, NOISE, Model
from ..report import Report

_WIDTH = 2 * NOISE
# Each loss, and the share of outliers in its data.
LOSSES = {
    "squares": (pl.SquaredL2(), 0.0),
    "Huber": (pl.Huber(_WIDTH), 0.1),
    "L1": (pl.L1Norm(), 0.1),
    "minimax": (pl.LinfNorm(), 0.0),
}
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


def _vmapped(members: dict[str, Callable[..., Any]], ys: np.ndarray) -> dict[str, Timed]:
    """Compile each from empty caches, three times in turn, and keep the median time."""
    runs: dict[str, list[Timed]] = {name: [] for name in members}
    for _ in range(3):
        for name, member in members.items():
            jax.clear_caches()
            runs[name].append(compiled(jax.vmap(member), ys))
    return {name: sorted(run, key=lambda entry: entry.compile)[1] for name, run in runs.items()}


def evaluations(model: Model, h: pl.ConvexFunction, ys: np.ndarray) -> Timed:
    """Compile the evaluations of `c` and its Jacobian that the fits make, with nothing between."""

    def member(y: jax.Array, count: jax.Array) -> jax.Array:
        def again(_: jax.Array, last: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            x = model.start + 1e-30 * (last[0][0] + last[1][0, 0])
            return model.residual(x, y), jax.jacfwd(model.residual)(x, y).T

        blank = y, jnp.stack([y] * 4)
        return run_as_one_kernel(lambda: jax.lax.fori_loop(0, count, again, blank)[0][0])

    counts = pl.batch(lambda y: pl.solve(model.residual, model.start, h, args=(y,)).counts.c)(ys)
    return compiled(jax.vmap(member), ys, counts)


def _compare(
    report: Report,
    title: str,
    problem: tuple[Model, pl.ConvexFunction, np.ndarray],
    peers: dict[str, Callable[..., Any]],
    loops: dict[str, dict[str, Any]],
) -> None:
    model, h, ys = problem
    entries = _vmapped({"vmap": ours(model, h), **peers}, ys)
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
    race(alone := evaluations(model, h, ys), rounds=5)
    floor = alone.seconds / entries["vmap"].seconds
    report.note(f"Evaluating `c` and its Jacobian takes {floor:.0%} of our time under `vmap`.")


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
