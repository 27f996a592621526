"""AC optimal power flow in polar form, on the cases of PGLib-OPF in MATPOWER's format.

Powers and voltages are per unit, and the cost is in dollars per hour. The formulas take the module,
so that they serve both `jax.numpy` and CasADi.
"""

import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import NonlinearConstraint

from .data import data_file

# The costs that PGLib-OPF publishes, to five digits.
COSTS = {14: 2178.1, 118: 97214.0, 300: 565220.0, 1354: 1258800.0}


class Point(NamedTuple):
    """The voltage at each bus, and each generator's real and reactive power."""

    angle: Any
    voltage: Any
    p: Any
    q: Any


class Grid(NamedTuple):
    """A network. Each line is listed twice, once from either end.

    Attributes:
        load: The real and the reactive power that each bus draws.
        shunt: The admittance from each bus to the ground.
        sites: The bus of each generator, whose cost is a quadratic with these `coefficients`.
        own: The current into a line is `own V[near] + mutual V[far]`.
        spread: The least and the greatest difference of angles along each line, listed once.
    """

    load: np.ndarray
    shunt: np.ndarray
    sites: np.ndarray
    coefficients: np.ndarray
    near: np.ndarray
    far: np.ndarray
    own: np.ndarray
    mutual: np.ndarray
    rating: np.ndarray
    spread: np.ndarray
    start: Point
    bounds: tuple[Point, Point]


def read(buses: int) -> Grid:
    """Read the case with this many buses."""
    name = f"pglib_opf_case{buses}_{'pegase' if buses > 300 else 'ieee'}.m"
    text = data_file(f"power_flow/{name}", "PGLib-OPF v23.07").read_text("utf-8")
    text = re.sub(r"[%;].*", "", text)
    base = float(re.findall(r"mpc\.baseMVA = (.*)", text)[0])
    bus, generator, cost, line = (
        np.loadtxt(re.findall(rf"mpc\.{table} = \[(.*?)\]", text, re.DOTALL)[0].split("\n")).T
        for table in ("bus", "gen", "gencost", "branch")
    )
    running = generator[7] > 0
    generator, cost, line = generator[:, running], cost[:, running], line[:, line[10] > 0]
    order = np.argsort(bus[0])
    sites, first, second = (
        order[np.searchsorted(bus[0], ids, sorter=order)] for ids in (generator[0], *line[:2])
    )
    series = 1 / (line[2] + 1j * line[3])
    tap = np.where(line[8] == 0, 1, line[8]) * np.exp(1j * np.radians(line[9]))
    own, swing = series + 0.5j * line[4], np.where(bus[1] == 3, 0, np.inf)
    return Grid(
        load=bus[2:4] / base,
        shunt=(bus[4] + 1j * bus[5]) / base,
        sites=sites,
        coefficients=cost[4:7] * base ** np.array([[2], [1], [0]]),
        near=np.r_[first, second],
        far=np.r_[second, first],
        own=np.r_[own / abs(tap) ** 2, own],
        mutual=np.r_[-series / tap.conj(), -series / tap],
        rating=np.tile(line[5] / base, 2),
        spread=np.radians(line[11:13]),
        start=Point(np.zeros(buses), np.ones(buses), *generator[1:3] / base),
        bounds=(
            Point(-swing, bus[12], *generator[[9, 4]] / base),
            Point(swing, bus[11], *generator[[8, 3]] / base),
        ),
    )


def cost(x: Point, grid: Grid) -> Any:
    """Return each generator's cost."""
    a, b, c = grid.coefficients
    return (a * x.p + b) * x.p + c


def flows(m: Any, x: Point, grid: Grid) -> tuple[Any, Any]:
    """Return the real and the reactive power that enters each line at its near end."""
    v, turn = x.voltage[grid.near], x.angle[grid.near] - x.angle[grid.far]
    square, product = v * v, v * x.voltage[grid.far]
    cos, sin, g, b = m.cos(turn), m.sin(turn), grid.mutual.real, grid.mutual.imag
    return (
        grid.own.real * square + product * (g * cos + b * sin),
        product * (g * sin - b * cos) - grid.own.imag * square,
    )


def balance(m: Any, total: Any, x: Point, grid: Grid, load: Any) -> tuple[Any, Any]:
    """Return the power that is left at each bus. `total(values, buses)` adds up by bus."""
    (p, q), square = flows(m, x, grid), x.voltage * x.voltage
    return (
        total(x.p, grid.sites) - total(p, grid.near) - grid.shunt.real * square - load[0],
        total(x.q, grid.sites) - total(q, grid.near) + grid.shunt.imag * square - load[1],
    )


def squared_power(m: Any, x: Point, grid: Grid) -> Any:
    """Return the square of the apparent power at each end of a line."""
    p, q = flows(m, x, grid)
    return p * p + q * q


def turns(x: Point, grid: Grid) -> Any:
    """Return the difference of the angles along each line."""
    first, second = grid.near.reshape(2, -1)
    return x.angle[first] - x.angle[second]


def arguments(grid: Grid) -> dict[str, Any]:
    """Return those of `minimize`, but for `args`, which holds the load."""

    def total(values: jax.Array, buses: np.ndarray) -> jax.Array:
        return jax.ops.segment_sum(values, buses, grid.shunt.size)

    return {
        "f": lambda x, _: jnp.sum(cost(x, grid)),
        "x0": grid.start,
        "eq": lambda x, load: jnp.stack(balance(jnp, total, x, grid, load)),
        "constraints": [
            NonlinearConstraint(lambda x: squared_power(jnp, x, grid), -np.inf, grid.rating**2),
            NonlinearConstraint(lambda x: turns(x, grid), *grid.spread),
        ],
        "bounds": grid.bounds,
    }
