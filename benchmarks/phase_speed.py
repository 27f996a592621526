"""Robust phase retrieval, beside a tuned subgradient method and a loop over CVXPY."""

import subprocess
import sys
import time

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import proxlin_jax as pl

from .harness import Timed, compiled, header, race, row
from .problems.phase_retrieval import Instance, make, misfit

_TARGET = 1e-10
# Its default tolerances let Clarabel get no closer, so it is not charged for trying.
_CLARABEL_LIMIT = 1e-7
_MEMORY_PROBE = """
import jax, proxlin_jax as pl
from benchmarks.problems.phase_retrieval import make, misfit
jax.config.update("jax_enable_x64", True)
for p in (make(), make(condition=100), make(condition=100, rotate=True)):
    pl.solve(misfit, p.start, pl.L1Norm(), args=(p.a, p.b))
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def _ours(x: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    return pl.solve(misfit, x, pl.L1Norm(), args=(a, b)).x


def _subgradient(
    x: jax.Array, a: jax.Array, b: jax.Array, first: float, decay: float, steps: int
) -> jax.Array:
    def step(k: jax.Array, x: jax.Array) -> jax.Array:
        image = a @ x
        slope = (jnp.sign(image**2 - b) * image) @ a
        return x - first * decay**k * slope / jnp.linalg.norm(slope)

    return jax.lax.fori_loop(0, steps, step, x)


def _tuned_subgradient(p: Instance) -> Timed:
    """Search step schedules, knowing the answer, for the fewest steps that reach the target."""
    size = float(np.linalg.norm(p.signal))
    method = compiled(_subgradient, p.start, p.a, p.b, size, 0.9, 1)
    for decay in np.arange(0.84, 0.99, 0.01).tolist():
        for share in (0.05, 0.1, 0.2):
            steps = int(np.log(_TARGET / share) / np.log(decay))
            run = method.on(p.start, p.a, p.b, share * size, decay, steps)
            if p.error(run.result) <= _TARGET:
                return run
    return run


def _cvxpy_loop(p: Instance) -> tuple[float, float, int]:
    """Return the error, seconds and steps of undamped prox-linear steps, the fastest kind here."""
    x, steps, began = p.start, 0, time.perf_counter()
    while p.error(x) > _CLARABEL_LIMIT and steps < 10:
        image, step = p.a @ x, cp.Variable(x.size)
        residual = image**2 - p.b + (2 * image[:, None] * p.a) @ step
        cp.Problem(cp.Minimize(cp.norm1(residual))).solve(solver=cp.CLARABEL)
        x, steps = x + step.value, steps + 1
    return p.error(x), time.perf_counter() - began, steps


def main() -> None:
    """Print errors and times for 400 unknowns and 3,200 measurements."""
    first = make()
    solver = compiled(_ours, first.start, first.a, first.b)
    header("matrix", "error", "seconds", "peer", "its error", "its seconds", "our time over its")
    for seed in range(3):
        p = make(seed=seed)
        ours, peer = solver.on(p.start, p.a, p.b), _tuned_subgradient(p)
        race(ours, peer, rounds=15)
        figures = p.error(peer.result), peer.seconds, ours.seconds / peer.seconds
        row(f"Gaussian, seed {seed}", p.error(ours.result), ours.seconds, "subgradient", *figures)
    for name, rotate in (("condition 100, rotated", True), ("condition 100", False)):
        p = make(condition=100, rotate=rotate)
        ours = solver.on(p.start, p.a, p.b)
        race(ours, rounds=3)
        figures = ["none"] * 4
        if not rotate:
            error, seconds, steps = _cvxpy_loop(p)
            figures = [f"CVXPY, {steps} steps", error, seconds, ours.seconds / seconds]
        row(name, p.error(ours.result), ours.seconds, *figures)
    print(f"\nCompile time: {solver.compile:.1f} s.")
    if sys.platform == "linux":
        peak = int(subprocess.check_output([sys.executable, "-c", _MEMORY_PROBE]))
        print(f"Peak memory of a process that solves all three kinds: {peak / 2**20:.2f} GiB.")
