"""Gross outliers, by graduated non-convexity: lines, and a pose graph beside GTSAM."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import proxlin_jax as pl

from ..peers import gtsam_peer
from ..problems import pose_graph
from ..problems.outliers import KINDS, NOISE, line, spoilt_line
from ..report import Report

_ROBUST = {"loss": "geman_mcclure", "graduated": True}
# A map counts as found within this root mean square of the clean one.
_NEAR = 0.1


def _share_found(kind: str, share: float, trials: int, **options: Any) -> float:
    """Count the fits that pass within 3 standard deviations of the true line at every inlier."""
    found = 0
    for seed in range(trials):
        t, y, truth = spoilt_line(kind, share, seed)
        fit = pl.curve_fit(line, t, y, f_scale=3 * NOISE, **options)
        errors = line(t[round(share * len(t)) :], *(np.asarray(fit.x) - truth))
        found += bool(fit.success) and np.abs(errors).max() < 3 * NOISE
    return found / trials


def _lines(report: Report) -> None:
    trials = report.scaled(100)
    report.header(f"Share of {trials} lines found", "outliers", "L1", "not graduated", "graduated")
    for kind in KINDS:
        for share in (0.6, 0.8):
            ways = {"loss": "l1"}, {"loss": _ROBUST["loss"]}, _ROBUST
            report.row(kind, share, *(_share_found(kind, share, trials, **way) for way in ways))


def _ours(start: np.ndarray, graph: pose_graph.Graph, **options: Any) -> np.ndarray:
    options |= {"args": (graph,), "sparse": True}
    return np.asarray(pl.least_squares(pose_graph.residual, start, **options).x)


def _gtsam(
    start: np.ndarray, graph: pose_graph.Graph, loss: str, threshold: float | None = None
) -> np.ndarray:
    """Solve with its own residual, and tell it that the odometry and the anchor are inliers."""
    import gtsam  # noqa: PLC0415

    factors, values, noise = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.noiseModel
    for k, pose in enumerate(start):
        values.insert(k, gtsam.Pose2(*pose))
    for i, j, measured, weights in zip(*graph[:4], strict=True):
        spread = noise.Diagonal.Sigmas(1 / weights)
        factors.add(gtsam.BetweenFactorPose2(i, j, gtsam.Pose2(*measured), spread))
    factors.add(gtsam.PriorFactorPose2(0, gtsam.Pose2(*graph.anchor), noise.Unit.Create(3)))
    parameters = gtsam.GncLMParams()
    parameters.setLossType(getattr(gtsam.GncLossType, loss))
    parameters.setKnownInliers(np.flatnonzero(_is_trusted(graph)).tolist())
    optimizer = gtsam.GncLMOptimizer(factors, values, parameters)
    if threshold is not None:
        optimizer.setInlierCostThresholds(threshold)
    return gtsam.utilities.extractPose2(optimizer.optimize())


def _is_trusted(graph: pose_graph.Graph) -> np.ndarray:
    return np.append(graph.j - graph.i == 1, True)


def _others() -> dict[str, Callable[..., np.ndarray]]:
    solvers = {"Ours, not graduated": functools.partial(_ours, loss_axis=1, loss=_ROBUST["loss"])}
    if gtsam_peer.is_installed():
        solvers["GTSAM, TLS"] = functools.partial(_gtsam, loss="TLS")
        # Its threshold is on half the squared norm, so 0.5 is our `f_scale` of 1.
        solvers["GTSAM, GM at our scale"] = functools.partial(_gtsam, loss="GM", threshold=0.5)
    return solvers


def _maps(report: Report) -> None:
    start, graph = pose_graph.load()
    closures, clean = np.sum(~_is_trusted(graph)), _ours(start, graph)

    def row(name: str, solve: Callable[..., np.ndarray], share: float, trials: int) -> None:
        count, seconds, distances = round(share * closures), [], []
        for seed in range(trials):
            spoilt = pose_graph.with_false_closures(graph, count, seed)
            began, poses = time.process_time(), solve(start, spoilt)
            seconds.append(time.process_time() - began)
            distances.append(np.sqrt(np.sum((poses - clean)[:, :2] ** 2) / len(start)))
        found = f"{np.sum(np.less(distances, _NEAR))} of {trials}"
        report.row(name, count, np.median(seconds), found, max(distances))

    report.header("solver", "false closures", "CPU seconds", "maps found", "farthest")
    for share in (0.1, 0.5):
        row("Ours", functools.partial(_ours, loss_axis=1, **_ROBUST), share, report.scaled(3))
    # These take up to minutes for each graph, so they get only the first.
    for name, solve in _others().items():
        row(name, solve, 0.1, 1)
    report.note("Each graph has a new pattern, so our times include its detection and compilation.")


def main(report: Report) -> None:
    """Print the rates of success."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pl.SolveWarning)
        _lines(report)
        _maps(report)
