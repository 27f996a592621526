"""Pose graphs in space with jaxlie's `SE3` as the unknowns, beside GTSAM."""

from typing import Any

import jax
import jaxlie
import numpy as np

import proxlin_jax as pl

from ..harness import Timed, eager, race
from ..peers import gtsam_peer
from ..problems import poses
from ..report import Report


def _ours(residual: Any, start: jaxlie.SE3, args: tuple[Any, ...]) -> Timed:
    return eager(lambda: pl.least_squares(residual, start, args=args, sparse=True))


def _cost(residual: Any, x: jaxlie.SE3, args: tuple[Any, ...]) -> str:
    return f"{sum(np.sum(np.square(part)) for part in residual(x, *args)) / 2:.6f}"


def _as_poses(values: Any) -> jaxlie.SE3:
    matrices = [values.atPose3(k).matrix() for k in range(values.size())]
    return jaxlie.SE3.from_matrix(np.stack(matrices))


def _times(report: Report, name: str) -> None:
    start, chordal = poses.load(name)
    logarithmic = poses.load_edges(name)
    ours = {"Ours, chordal residual": _ours(poses.residual, start, chordal)}
    ours["Ours, GTSAM's residual"] = _ours(poses.logarithms, start, logarithmic)
    peers = gtsam_peer.runs(poses.path(name), spatial=True)
    race(*ours.values(), *peers.values(), rounds=3)

    def costs(x: jaxlie.SE3) -> tuple[str, str]:
        return _cost(poses.residual, x, chordal), _cost(poses.logarithms, x, logarithmic)

    report.header(name, "seconds", "steps", "chordal cost", "GTSAM's cost", "status", "compilation")
    for title, run in ours.items():
        result, status = run.result, pl.Status(int(run.result.status)).name
        report.row(title, run.seconds, result.steps, *costs(result.x), status, run.compile)
    for title, run in peers.items():
        end = run.result
        report.row(f"GTSAM, {title}", run.seconds, end.steps, *costs(_as_poses(end.x)), None, None)


def _marginals(report: Report, name: str) -> None:
    """Compare the marginals of three poses at GTSAM's answer, on its residual."""
    peer = gtsam_peer.runs(poses.path(name), spatial=True)["Levenberg-Marquardt"].result
    x, args = _as_poses(peer.x), poses.load_edges(name)
    chosen = np.linspace(1, len(x.wxyz_xyz) - 1, 3).astype(int)

    def tangents(moved: jaxlie.SE3) -> jax.Array:
        return (poses.pick(x, chosen).inverse() @ poses.pick(moved, chosen)).log()

    joint = np.asarray(pl.covariance(poses.logarithms, x, args=args, of=tangents, sparse=True))
    report.header(f"Marginals of {name}", "largest difference, relative to the deviations")
    for k, theirs in enumerate(gtsam_peer.marginals(peer, chosen)):
        # GTSAM puts the rotation first.
        ours = np.roll(joint[6 * k : 6 * k + 6, 6 * k : 6 * k + 6], 3, axis=(0, 1))
        deviations = np.sqrt(theirs.diagonal())
        report.row(
            f"Pose {chosen[k]}", np.max(abs(ours - theirs) / np.outer(deviations, deviations))
        )


def main(report: Report) -> None:
    """Print times, the costs of every answer under both residuals, and how the marginals agree."""
    for name in poses.LEAST:
        _times(report, name)
    if gtsam_peer.is_installed():
        _marginals(report, "parking-garage")
        _marginals(report, "sphere2500")
    else:
        report.note(gtsam_peer.SKIPPED)
