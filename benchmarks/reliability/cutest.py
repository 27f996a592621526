"""Small CUTEst problems that had no part in tuning, beside SciPy and IPOPT."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import proxlin_jax as pl

from ..peers.ipopt import ipopt
from ..problems import cutest
from ..problems.hock_schittkowski import Program, load
from ..report import Report
from .constrained import slsqp

_SOLVERS = "ours", "SciPy", "IPOPT"


def _as_a_fit(p: Program) -> Program:
    return p._replace(f=lambda x: jnp.sum(p.eq(x) ** 2) / 2, eq=None, ineq=None)


def _scipy(kind: str, p: Program) -> np.ndarray:
    """Use the method that SciPy has for this kind, with tight tolerances and exact derivatives."""
    bounds = p.bounds or (-np.inf, np.inf)
    if kind == "equations":
        residual, jacobian = jax.jit(p.eq), jax.jit(jax.jacfwd(p.eq))
        # It refuses equal bounds.
        bounds = bounds[0], np.maximum(bounds[1], bounds[0] + 1e-12)
        tolerances = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
        return scipy.optimize.least_squares(
            lambda x: np.array(residual(x)),
            np.clip(p.start, *bounds),
            lambda x: np.array(jacobian(x)),
            bounds,
            max_nfev=2000,
            **tolerances,
        ).x
    if kind == "constrained":
        return slsqp(p).result
    if kind == "bounded":
        options = {"bounds": scipy.optimize.Bounds(*bounds), "method": "L-BFGS-B", "tol": 1e-14}
    else:
        options = {"hess": jax.jit(jax.hessian(p.f)), "method": "trust-exact", "tol": 1e-10}
    f = jax.jit(jax.value_and_grad(p.f))
    return scipy.optimize.minimize(f, p.start, jac=True, options={"maxiter": 2000}, **options).x


def _compare(kind: str, name: str) -> tuple[list[bool], pl.Status, bool]:
    """Return which solvers found the best value, our status, and whether it is false."""
    p = load(name, np.nan)
    if kind == "equations":
        ours = pl.least_squares(p.eq, p.start, bounds=p.bounds)
    else:
        ours = pl.minimize(p.f, p.start, eq=p.eq, ineq=p.ineq, bounds=p.bounds)
    try:
        theirs = _scipy(kind, p)
    except ValueError:
        theirs = p.start
    p = _as_a_fit(p) if kind == "equations" else p
    p, x = (
        p._replace(f=jax.jit(p.f), eq=p.eq and jax.jit(p.eq), ineq=p.ineq and jax.jit(p.ineq)),
        np.asarray(ours.x),
    )
    peer = ipopt(p)

    def value(x: Any) -> float:
        return float(np.nan_to_num(p.f(x), nan=np.inf)) if p.violation(x) <= 1e-6 else np.inf

    points = x, theirs, peer(p.start, p.bounds)
    p = p._replace(optimum=min(map(value, points)))
    best = [p.optimum < np.inf and p.is_solved(point) for point in points]
    false = False
    if ours.success and not best[0]:
        # It is a true local solution unless IPOPT improves on it within 1%.
        box = (
            np.clip(x + sign * 0.01 * (np.abs(x) + 1e-3), *(p.bounds or (None, None)))
            for sign in (-1, 1)
        )
        false = not p._replace(optimum=min(value(x), value(peer(x, tuple(box))))).is_solved(x)
    return best, pl.Status(int(ours.status)), false


def run(report: Report, *, held_out: bool) -> None:
    """List the problems that we miss or fail on, and then the totals."""
    warnings.simplefilter("ignore", RuntimeWarning)
    report.header("problem", "status", "false success", *_SOLVERS)
    totals = {}
    for kind in cutest.KINDS:
        names = cutest.names(kind, held_out=held_out)
        # Problems of one size then follow one another, and share the compiled solver.
        names = sorted(names[: report.scaled(len(names))], key=lambda n: load(n, 0).start.size)
        totals[kind] = np.zeros(6, int)
        for name in names:
            best, status, false = _compare(kind, name)
            totals[kind] += 1, *best, best[0] and not status, false
            if status or not best[0]:
                report.row(name, status.name, false, *best)
        jax.clear_caches()
    report.header("kind", "problems", *_SOLVERS, "ours with SUCCESS", "false successes")
    for kind, counts in totals.items():
        report.row(kind, *counts)


def main(report: Report) -> None:
    """Run the half that is held out."""
    run(report, held_out=True)
