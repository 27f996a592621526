"""GTSAM on a g2o file, with its own residual and with the first pose anchored."""

import importlib.util
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..harness import Timed

SKIPPED = "GTSAM is skipped: it comes with the `bench` extra."


class End(NamedTuple):
    """Where an optimiser stopped. `cost` is half the sum of squares."""

    steps: int
    cost: float
    x: Any
    graph: Any


def is_installed() -> bool:
    """Tell whether GTSAM can be imported."""
    return importlib.util.find_spec("gtsam") is not None


def runs(path: Path, *, spatial: bool) -> dict[str, Timed]:
    """Return its two methods, each run once, or none if it is not installed."""
    if not is_installed():
        return {}
    import gtsam  # noqa: PLC0415

    graph, start = gtsam.readG2o(str(path), spatial)
    noise = gtsam.noiseModel.Unit.Create(6 if spatial else 3)
    prior = gtsam.PriorFactorPose3 if spatial else gtsam.PriorFactorPose2
    graph.add(prior(0, start.atPose3(0) if spatial else start.atPose2(0), noise))

    def solve(method: Any) -> End:
        x = (optimizer := method(graph, start)).optimize()
        return End(optimizer.iterations(), optimizer.error(), x, graph)

    methods = {"Gauss-Newton": gtsam.GaussNewtonOptimizer}
    methods["Levenberg-Marquardt"] = gtsam.LevenbergMarquardtOptimizer
    return {name: Timed(solve, (method,), 0.0, solve(method)) for name, method in methods.items()}


def marginals(end: End, poses: Iterable[int]) -> list[np.ndarray]:
    """Return the marginal covariances of these poses."""
    import gtsam  # noqa: PLC0415

    factorised = gtsam.Marginals(end.graph, end.x)
    return [factorised.marginalCovariance(int(k)) for k in poses]
