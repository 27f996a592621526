"""A pose graph in the plane, beside GTSAM. `pose_speed` has those in space."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import proxlin_jax as pl

from ..harness import Timed, compiled, once, race, to_cost
from ..peers import gtsam_peer
from ..problems import pose_graph
from ..report import Report

# The relative fall of the cost at which GTSAM stops.
_GTSAM_TOLERANCE = 1e-5


def _ours(residual: Callable[..., jax.Array], start: Any, graph: Any) -> Timed:
    def solve(x: jax.Array, max_steps: int) -> pl.Solution:
        return pl.least_squares(residual, x, args=(graph,), sparse=True, max_steps=max_steps)

    return compiled(solve, start, 1000)


def _compare(report: Report) -> Timed:
    whole = _ours(pose_graph.residual, *pose_graph.load())
    peers = gtsam_peer.runs(pose_graph.path(), spatial=False)
    near = to_cost(whole, (1 + _GTSAM_TOLERANCE) * whole.result.value, rounds=1)
    race(whole, near, *peers.values(), rounds=3)
    columns = "seconds", "steps", "sum of squares", "status", "detection and compilation"
    report.header("M3500", *columns)
    for title, run in (("Ours, left alone", whole), ("Ours, to GTSAM's tolerance", near)):
        value, status = f"{2 * run.result.value:.6f}", pl.Status(int(run.result.status)).name
        report.row(title, run.seconds, run.result.steps, value, status, run.compile)
    for title, run in peers.items():
        steps, cost, *_ = run.result
        report.row(f"GTSAM, {title}", run.seconds, steps, f"{2 * cost:.6f}", None, None)
    if not peers:
        report.note(gtsam_peer.SKIPPED)
    return whole


def main(report: Report) -> None:
    """Print times and costs, and what false loop closures do."""
    clean = _compare(report).result.x
    start, graph = pose_graph.load()
    spoilt = pose_graph.with_false_closures(graph, 50)
    report.header("M3500 with 50 false closures", "seconds", "status", "RMS distance from the map")
    losses = {"squares": pose_graph.residual, "Geman-McClure": pose_graph.robust_residual}
    for loss, residual in losses.items():
        program = _ours(residual, start, spoilt)
        run = once(lambda program=program: program.on(start, 1000).result)
        distance = jnp.sqrt(jnp.sum((run.result.x - clean)[:, :2] ** 2) / len(start))
        report.row(loss, run.seconds, pl.Status(int(run.result.status)).name, distance)
