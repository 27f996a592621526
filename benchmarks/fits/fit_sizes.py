"""A later `curve_fit` outside `jit`, beside SciPy's `lm` with an exact Jacobian, at every size."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import proxlin_jax as pl

from ..harness import alone, compiled, eager, memory, race, scratch
from ..report import Report

# Unknowns and points. They lie on both sides of each size at which a fit changes its route.
SIZES = (
    (3, 50),
    (6, 300),
    (12, 1000),
    (15, 200),
    (18, 200),
    (30, 1000),
    (36, 2000),
    (60, 3000),
    (99, 5000),
    (102, 5000),
    (150, 5000),
    (6, 10_000),
    (6, 100_000),
    (6, 300_000),
    (6, 1_000_000),
    (30, 100_000),
)


def _peaks(t: Any, p: Any, xp: Any = jnp) -> Any:
    """Return a sum of Gaussians, each with a height, a centre and a width."""
    a, b, c = p.reshape(-1, 3).T[..., None]
    return xp.sum(a * xp.exp(-(((t - b) / c) ** 2) / 2), axis=0)


def _curve(t: np.ndarray, *p: float) -> Any:
    return _peaks(t, np.array(p), np)


def _jacobian(t: np.ndarray, *p: float) -> np.ndarray:
    a, b, c = np.reshape(p, (-1, 3)).T[..., None]
    z = (t - b) / c
    bell = np.exp(-z * z / 2)
    slope = a / c * z * bell
    return np.stack([bell, slope, slope * z], axis=1).reshape(len(p), -1)


def fitted(t: Any, y: Any, start: np.ndarray) -> pl.Fit:
    """Fit the peaks."""
    return pl.curve_fit(lambda t, p: _peaks(t, p), t, y, {"p": start})


def _scipy(t: np.ndarray, y: np.ndarray, start: np.ndarray) -> Any:
    return scipy.optimize.curve_fit(_curve, t, y, start, jac=_jacobian, col_deriv=True)[0]


def problem(unknowns: int, points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the abscissae, noisy data and a start for a row of overlapping peaks."""
    rng, count = np.random.default_rng(0), unknowns // 3
    truth = rng.uniform([1, -0.1, 0.15], [3, 0.1, 0.25], (count, 3))
    truth[:, 1] += np.arange(count)
    t = np.linspace(-1, count, points)
    y = _curve(t, *truth.ravel()) + 0.05 * rng.normal(size=points)
    return t, y, (truth + rng.uniform(-1, 1, truth.shape) * [0.5, 0.08, 0.04]).ravel()


def compare(unknowns: int, points: int) -> tuple[float, ...]:
    """Return both times in ms, their ratio, our excess cost, and our first call's wait."""
    t, y, start = problem(unknowns, points)
    ours = eager(lambda: fitted(t, y, start).x["p"])
    peer = eager(lambda: _scipy(t, y, start))
    race(ours, peer, rounds=int(np.clip(0.3 / (ours.seconds + peer.seconds), 3, 50)))
    costs = [np.sum((_curve(t, *np.asarray(entry.result)) - y) ** 2) for entry in (ours, peer)]
    ratio, excess = ours.seconds / peer.seconds, costs[0] / costs[1] - 1
    return 1e3 * ours.seconds, 1e3 * peer.seconds, ratio, excess, ours.compile


def _peak_memory(points: int) -> float:
    """Return the GiB that a process holds at its peak, beyond the data."""
    t, y, start = problem(6, points)
    jax.block_until_ready(fitted(t, y, start))
    return memory() - (t.nbytes + y.nbytes) / 2**30


def main(report: Report) -> None:
    """Time each size, and measure the working memory of the longest fit."""
    columns = "our ms", "SciPy's ms", "ratio", "our relative excess", "first call, s"
    report.header("unknowns", "points", *columns)
    for unknowns, points in SIZES:
        points = report.scaled(points, 5 * unknowns)
        report.row(unknowns, f"{points:,}", *compare(unknowns, points))

    # The difference between two sizes leaves out the memory of JAX and of the compiler.
    points = report.scaled(1_000_000, 1000)
    fewer, more = (alone(_peak_memory, k * points) for k in (4, 8))
    held = (more - fewer) * 2**30 / (4 * points)
    t, y, start = problem(6, points)
    fit = compiled(lambda t, y: fitted(t, y, start).stderr, t, y)
    reserved = scratch(fit) * 2**30 / points
    report.note(f"With 6 unknowns a fit holds {held:.0f} bytes a point, beyond the data.")
    report.note(f"Under `jit` it reserves {reserved:.0f}, for steps that it may never take.")
