"""A pose graph and a bundle adjustment, beside SciPy's sparse `least_squares`."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from jax.flatten_util import ravel_pytree

import proxlin_jax as pl
from proxlin_jax._linearization.patterns import coloured

from .harness import Timed, compiled, once, race
from .problems import bundle_adjustment, pose_graph
from .report import Report

_COOKBOOK_COST = 13_409


def _ours(residual: Any, start: Any, data: Any) -> Timed:
    """Compile a solve. Its compile time includes detecting and colouring the pattern."""
    began = time.perf_counter()
    pattern = pl.sparsity(residual, start, args=(data,))
    detection = time.perf_counter() - began
    entry = compiled(
        lambda x, data, max_steps: pl.least_squares(
            residual, x, args=(data,), sparse=pattern, max_steps=max_steps
        ),
        start,
        data,
        1,
    )
    entry.compile += detection
    return entry


def _scipy(residual: Any, start: Any, data: Any) -> Callable[..., Timed]:
    """Return a timed SciPy solve, with a jitted residual and a jitted exact sparse Jacobian."""
    x0, unravel = ravel_pytree(start)
    function = jax.jit(lambda x: residual(unravel(x), data).ravel())
    pattern = coloured(pl.sparsity(residual, start, args=(data,)))
    rows, columns, colours, shape = vars(pattern.entries).values()
    starts = np.searchsorted(rows, np.arange(shape[0] + 1))

    @jax.jit
    def entries(x: jax.Array) -> jax.Array:
        products = jax.vmap(lambda v: jax.jvp(function, (x,), (v,))[1])(pattern.seeds(x.dtype))
        return products[colours[columns], rows]

    def jacobian(x: np.ndarray) -> Any:
        return scipy.sparse.csr_array((np.array(entries(x)), columns, starts), shape)

    jax.block_until_ready((function(x0), entries(x0)))
    solve = functools.partial(scipy.optimize.least_squares, lambda x: np.array(function(x)))
    return lambda **options: once(lambda: solve(np.array(x0), jacobian, **options))


def _pose_graph(report: Report) -> None:
    start, graph = pose_graph.load()
    ours = _ours(pose_graph.residual, start, graph).on(start, graph, 1000)
    race(ours, rounds=5)
    report.header("pose graph", "seconds", "compile seconds", "cost")
    report.row("proxlin_jax", ours.seconds, ours.compile, f"{ours.result.value:.9f}")
    peer = _scipy(pose_graph.residual, start, graph)
    for scale in (1.0, "jac"):
        run = peer(max_nfev=30, x_scale=scale)
        report.row(f"SciPy, x_scale={scale}", run.seconds, None, f"{run.result.cost:.9f}")

    spoilt = pose_graph.with_false_closures(graph, 50)
    report.header("with 50 false closures", "seconds", "status", "RMS distance from the clean map")
    for loss, residual in (
        ("squares", pose_graph.residual),
        ("Geman-McClure on the closures", pose_graph.robust_residual),
    ):
        program = _ours(residual, start, spoilt)
        run = once(lambda program=program: program.on(start, spoilt, 1000).result)
        distance = jnp.sqrt(jnp.sum((run.result.x - ours.result.x)[:, :2] ** 2) / len(start))
        report.row(loss, run.seconds, pl.Status(int(run.result.status)).name, distance)


def _bundle_adjustment(report: Report) -> None:
    start, seen = bundle_adjustment.load()
    program = _ours(bundle_adjustment.residual, start, seen)
    report.header("bundle adjustment", "seconds", "compile seconds", "cost")
    runs = (program.on(start, seen, steps) for steps in range(1, 21))
    for run in (
        next(run for run in runs if run.result.value <= _COOKBOOK_COST),
        program.on(start, seen, 20),
    ):
        race(run, rounds=1)
        name = f"proxlin_jax, {run.result.steps} steps"
        report.row(name, run.seconds, run.compile, f"{run.result.value:.1f}")

    def stop(intermediate_result: Any) -> None:
        if intermediate_result.cost <= _COOKBOOK_COST:
            raise StopIteration

    peer = _scipy(bundle_adjustment.residual, start, seen)
    run = peer(x_scale="jac", max_nfev=100, callback=stop)
    report.row(f"SciPy, {run.result.nfev} evaluations", run.seconds, None, f"{run.result.cost:.1f}")


def main(report: Report) -> None:
    """Print times and costs."""
    _pose_graph(report)
    _bundle_adjustment(report)
