"""AC optimal power flow outside `jit`, beside IPOPT, and its prices by `grad`."""

import importlib.util
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse

import proxlin_jax as pl

from ..harness import Timed, alone, eager, memory, once, race
from ..problems import power_flow
from ..problems.power_flow import Grid, Point
from ..report import Report

_DIFFERENTIATED = 300


def ipopt(grid: Grid) -> Callable[[Any], tuple[int, float, np.ndarray]]:
    """Return a function from a load to the steps, the cost and the prices.

    CasADi expands the exact sparse derivatives beforehand, and a two-sided limit is one row.
    """
    import casadi  # noqa: PLC0415

    def total(values: Any, buses: np.ndarray) -> Any:
        entries = np.ones(buses.size), (buses, np.arange(buses.size))
        return casadi.DM(scipy.sparse.csc_matrix(entries, (grid.shunt.size, buses.size))) @ values

    x = Point(*(casadi.SX.sym("x", part.size) for part in grid.start))
    load = [casadi.SX.sym("load", part.size) for part in grid.load]
    limited = power_flow.squared_power(casadi, x, grid), power_flow.turns(x, grid)
    rows = *power_flow.balance(casadi, total, x, grid, load), *limited
    program = {"x": x, "p": load, "f": [casadi.sum1(power_flow.cost(x, grid))], "g": rows}
    options = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}
    stacked = {name: casadi.vertcat(*parts) for name, parts in program.items()}
    solver, zeros = casadi.nlpsol("solver", "ipopt", stacked, options), 0 * grid.load.ravel()
    given = {
        "x0": grid.start,
        "lbx": grid.bounds[0],
        "ubx": grid.bounds[1],
        "lbg": (zeros, np.full_like(grid.rating, -np.inf), grid.spread[0]),
        "ubg": (zeros, grid.rating**2, grid.spread[1]),
    }
    given = {name: casadi.DM(np.concatenate(parts)) for name, parts in given.items()}

    def run(load: Any) -> tuple[int, float, np.ndarray]:
        end = solver(p=np.ravel(load), **given)
        value = float(end["f"]) if solver.stats()["success"] else np.nan
        prices = -end["lam_g"].full()[: zeros.size].reshape(2, -1)
        return solver.stats()["iter_count"], value, prices

    return run


def _ours(grid: Grid) -> Callable[[Any], pl.Minimum]:
    return lambda load: pl.minimize(**power_flow.arguments(grid), args=(load,))


def _peer(grid: Grid) -> Timed:
    found = importlib.util.find_spec("casadi") is not None
    run = ipopt(grid) if found else lambda _: (np.nan, np.nan, np.nan)
    return Timed(run, (grid.load,), 0.0, run(grid.load))


def _solve(buses: int) -> tuple[Any, ...]:
    grid = power_flow.read(buses)
    ours, peak = eager(_ours(grid), grid.load), memory()
    first, theirs = ours.compile + ours.seconds, _peer(grid)
    race(ours, theirs, rounds=3 if buses > 300 else 9)
    value = f"{ours.result.value:.7g}" if ours.result.success else "failed"
    row = ours.seconds, int(ours.result.steps), value, theirs.seconds, theirs.result[0]
    return *row, f"{theirs.result[1]:.7g}", first, peak


def _differentiate(buses: int) -> tuple[float, ...]:
    grid = power_flow.read(buses)
    prices = jax.grad(lambda load: _ours(grid)(load).value)
    first, later = (once(lambda: prices(grid.load)) for _ in range(2))
    theirs = _peer(grid).result[2]
    return first.seconds, later.seconds, np.max(np.abs(first.result - theirs)) / np.max(theirs)


def main(report: Report) -> None:
    """Print times, costs and memory. Each row comes from a new process."""
    if importlib.util.find_spec("casadi") is None:
        report.note("IPOPT is skipped: it comes with CasADi, in the `bench` extra.")
    sizes = [buses for buses in power_flow.COSTS if buses <= report.scaled(1354, 14)]
    power_flow.read(sizes[0])  # Missing data is to be noticed before any process starts.
    peer = "IPOPT seconds", "its steps", "its cost"
    report.header("buses", "seconds", "steps", "cost", *peer, "first call", "peak GiB")
    for buses in sizes:
        report.row(f"{buses:,}", *alone(_solve, buses))
    buses = min(_DIFFERENTIATED, sizes[-1])
    report.header("gradient of the cost", "first call", "later calls", "off IPOPT's prices by")
    report.row(f"{buses:,} buses", *alone(_differentiate, buses))
