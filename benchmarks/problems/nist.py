"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy import pi

from .data import data_file

Residual = Callable[[Any, Any, Any], Any]


def _in_either_library(name: str) -> Callable[[Any], Any]:
    return lambda array: getattr(array.__array_namespace__(), name)(array)


arctan, cos, exp, sin = map(_in_either_library, ("arctan", "cos", "exp", "sin"))


def _rational(degree: int) -> Callable[..., jax.Array]:
    def model(b: jax.Array, x: jax.Array) -> jax.Array:
        top = sum(b[k] * x**k for k in range(degree + 1))
        return top / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))

    return model


def _enso(b: jax.Array, x: jax.Array) -> jax.Array:
    cycles = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    return b[0] + sum(c * cos(2 * pi * x / p) + s * sin(2 * pi * x / p) for p, c, s in cycles)


def _gauss(b: jax.Array, x: jax.Array) -> jax.Array:
    peaks = sum(b[k] * exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))
    return b[0] * exp(-b[1] * x) + peaks


def _residual(model: Callable[..., Any]) -> Residual:
    return lambda b, x, y: model(b, x) - y


_MODELS: dict[str, Callable[..., Any]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": _gauss,
    "Hahn1 Thurber": _rational(3),
    "Kirby2": _rational(2),
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}
_RESIDUALS = {
    name: residual
    for names, residual in zip(_MODELS, map(_residual, _MODELS.values()), strict=True)
    for name in names.split()
}
NAMES = sorted(_RESIDUALS)


class Dataset(NamedTuple):
    """One regression: `residual(b, *args)`, its two starts, and the certified values."""

    residual: Residual
    args: tuple[np.ndarray, np.ndarray]
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray

    def jacobian(self, b: np.ndarray) -> np.ndarray:
        """Return the Jacobian in NumPy, exact to rounding, by complex steps."""
        steps = b + 1e-100j * np.eye(b.size)
        return 1e100 * np.stack([self.residual(step, *self.args).imag for step in steps], axis=1)

    def digits(self, b: Any) -> float:
        """Count the correct digits of the worst parameter, from 0 to the 11 that NIST gives."""
        error = np.max(np.abs(np.asarray(b) / self.certified - 1))
        return float(-np.log10(np.clip(np.nan_to_num(error, nan=1), 1e-11, 1)))


def load(name: str) -> Dataset:
    """Read one dataset."""
    source = "the nonlinear regression files of NIST's Statistical Reference Datasets"
    text = data_file(f"nist/{name}.dat", source).read_text()
    table = np.loadtxt(re.findall(r"^ *b\d+ *=(.*)$", text, re.MULTILINE))
    data = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:])
    y = np.log(data[:, 0]) if name == "Nelson" else data[:, 0]
    args = np.squeeze(data[:, 1:]), y
    return Dataset(_RESIDUALS[name], args, table[:, :2].T, table[:, 2], table[:, 3])
