"""Small least-squares and minimax problems from the literature, with their least values.

The least-squares problems are from Moré, Garbow and Hillstrom, "Testing unconstrained optimization
software" (1981), and their values are sums of squares. The minimax problems are from Lukšan and
Vlček, "Test problems for nonsmooth unconstrained and linearly constrained optimization" (2000).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, sin


class Classic(NamedTuple):
    """A map, its standard start, and the value at the local minimiser reached from there."""

    c: Callable[[jax.Array], jax.Array]
    start: list[float]
    least: float


def _stacked(c: Callable[..., list[jax.Array]]) -> Callable[[jax.Array], jax.Array]:
    return lambda x: jnp.stack(c(*x))


def _helical_valley(a: jax.Array, b: jax.Array, c: jax.Array) -> list[jax.Array]:
    turn = jnp.arctan(b / a) / (2 * np.pi) + jnp.where(a < 0, 0.5, 0)
    return [10 * (c - 10 * turn), 10 * (jnp.sqrt(a**2 + b**2) - 1), c]


def _wood(a: jax.Array, b: jax.Array, c: jax.Array, d: jax.Array) -> list[jax.Array]:
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return [*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5]


def _biggs(x: jax.Array) -> jax.Array:
    t = np.arange(1, 14) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


def _watson(x: jax.Array) -> jax.Array:
    powers = (np.arange(1, 30)[:, None] / 29) ** np.arange(x.size)
    slopes = jnp.sum(powers[:, :-1] * np.arange(1, x.size) * x[1:], axis=1)
    fit = slopes - jnp.sum(powers * x, axis=1) ** 2 - 1
    return jnp.append(fit, jnp.stack([x[0], x[1] - x[0] ** 2 - 1]))


_TEN, _FIFTHS = np.arange(1, 11), np.arange(1, 21) / 5

LEAST_SQUARES = {
    "Rosenbrock": Classic(_stacked(lambda a, b: [10 * (b - a**2), 1 - a]), [-1.2, 1], 0),
    "Freudenstein-Roth": Classic(
        _stacked(lambda a, b: [a + ((5 - b) * b - 2) * b - 13, a + ((b + 1) * b - 14) * b - 29]),
        [0.5, -2],
        48.9842,
    ),
    "Powell badly scaled": Classic(
        _stacked(lambda a, b: [1e4 * a * b - 1, exp(-a) + exp(-b) - 1.0001]), [0, 1], 0
    ),
    "Brown badly scaled": Classic(_stacked(lambda a, b: [a - 1e6, b - 2e-6, a * b - 2]), [1, 1], 0),
    "Beale": Classic(
        _stacked(lambda a, b: [y - a * (1 - b**k) for k, y in enumerate((1.5, 2.25, 2.625), 1)]),
        [1, 1],
        0,
    ),
    "Jennrich-Sampson": Classic(
        lambda x: 2 + 2 * _TEN - exp(_TEN * x[0]) - exp(_TEN * x[1]), [0.3, 0.4], 124.362
    ),
    "Helical valley": Classic(_stacked(_helical_valley), [-1, 0, 0], 0),
    "Box": Classic(
        lambda x: (
            exp(-_TEN / 10 * x[0]) - exp(-_TEN / 10 * x[1]) - x[2] * (exp(-_TEN / 10) - exp(-_TEN))
        ),
        [0, 10, 20],
        0,
    ),
    "Powell singular": Classic(
        _stacked(
            lambda a, b, c, d: [
                a + 10 * b,
                5**0.5 * (c - d),
                (b - 2 * c) ** 2,
                10**0.5 * (a - d) ** 2,
            ]
        ),
        [3, -1, 0, 1],
        0,
    ),
    "Wood": Classic(_stacked(_wood), [-3, -1, -3, -1], 0),
    "Brown-Dennis": Classic(
        lambda x: (
            (x[0] + _FIFTHS * x[1] - exp(_FIFTHS)) ** 2
            + (x[2] + x[3] * sin(_FIFTHS) - cos(_FIFTHS)) ** 2
        ),
        [25, 5, -5, -1],
        85822.2,
    ),
    "Biggs": Classic(_biggs, [1, 2, 1, 1, 1, 1], 5.65565e-3),
    "Watson": Classic(_watson, [0] * 9, 1.39976e-6),
    "Penalty": Classic(
        lambda x: jnp.append(1e-5**0.5 * (x - 1), jnp.sum(x**2) - 0.25), [1, 2, 3, 4], 2.24997e-5
    ),
}


def _rosen_suzuki(a: jax.Array, b: jax.Array, c: jax.Array, d: jax.Array) -> list[jax.Array]:
    f = a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d
    constraints = [
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    ]
    return [f, *(f + 10 * constraint for constraint in constraints)]


def _wong(*x: jax.Array) -> list[jax.Array]:
    a, b, c, d, e, f, g = x
    cost = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    cost += 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g
    constraints = [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]
    return [cost, *(cost + 10 * constraint for constraint in constraints)]


def _spiral(a: jax.Array, b: jax.Array) -> list[jax.Array]:
    r = jnp.sqrt(a**2 + b**2)
    return [(a - r * cos(r)) ** 2 + r**2 / 200, (b - r * sin(r)) ** 2 + r**2 / 200]


MINIMAX = {
    "CB2": Classic(
        _stacked(lambda a, b: [a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * exp(b - a)]),
        [2, 2],
        1.9522245,
    ),
    "CB3": Classic(
        _stacked(lambda a, b: [a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * exp(b - a)]), [2, 2], 2
    ),
    "DEM": Classic(_stacked(lambda a, b: [5 * a + b, b - 5 * a, a**2 + b**2 + 4 * b]), [1, 1], -3),
    "QL": Classic(
        _stacked(
            lambda a, b: [a**2 + b**2 + k for k in (0, 40 - 40 * a - 10 * b, 60 - 10 * a - 20 * b)]
        ),
        [-1, 5],
        7.2,
    ),
    "LQ": Classic(
        _stacked(lambda a, b: [-a - b, a**2 + b**2 - a - b - 1]), [-0.5, -0.5], -(2**0.5)
    ),
    "Mifflin": Classic(_stacked(lambda a, b: [-a, 20 * (a**2 + b**2 - 1) - a]), [0.8, 0.6], -1),
    "Crescent": Classic(
        _stacked(lambda a, b: [a**2 + (b - 1) ** 2 + b - 1, b + 1 - a**2 - (b - 1) ** 2]),
        [-1.5, 2],
        0,
    ),
    "Rosen-Suzuki": Classic(_stacked(_rosen_suzuki), [0, 0, 0, 0], -44),
    "Wong": Classic(_stacked(_wong), [1, 2, 0, 4, 0, 1, 1], 680.63006),
    "Spiral": Classic(_stacked(_spiral), [1.41831, -4.79462], 0),
    "MaxQ": Classic(lambda x: x**2, [*range(1, 11), *range(-11, -21, -1)], 0),
}
