"""Plots of solves and fits, with Matplotlib."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ._core.conversion import as_deviations, as_numbers, split_mask
from ._core.readings import as_measurements, unchanged, with_first_reading
from ._fitting.fit import Fit
from ._runtime.extras import optional
from ._solution import Solution

_CURVE_POINTS = 1000
_MOST_CURVES = 200


def plot_convergence(solution: Solution, *, label: str | None = None, axes: Any = None) -> Any:
    """Draw the objective, the stationarity and the step size against the step.

    It needs the `plot` extra. A batch gives one line for each of its first 200 members.

    >>> import proxlin_jax as pl
    >>> solution = pl.least_squares(lambda x: x**2 - 2, 9.0, history=True)
    >>> [axis.get_ylabel() for axis in pl.plot_convergence(solution)]
    ['objective', 'stationarity', 'step size']

    Args:
        solution: The result of a solve with `history=True`.
        label: Its name in the legend.
        axes: Three Matplotlib axes, such as those of an earlier call. None makes a figure.

    Returns:
        The three axes.
    """
    if not isinstance(solution, Solution) or solution.history is None:
        raise ValueError("`solution` must come from a solve with `history=True`.")
    axes = _subplots(1, 3, figsize=(10, 3)) if axes is None else axes
    steps, names = int(np.max(solution.steps)), ("objective", "stationarity", "step size")
    for axis, name, record in zip(axes, names, solution.history, strict=True):
        first, *rest = np.reshape(record, (-1, record.shape[-1]))[:_MOST_CURVES, : steps + 1]
        (line,) = axis.plot(first, marker="." if steps < 50 else "", label=label)
        for values in rest:
            axis.plot(values, color=line.get_color(), alpha=0.3)
        shown = np.concatenate([line.get_ydata() for line in axis.lines])
        logarithmic = np.any(shown > 0) and not np.any(shown < 0)
        axis.set(xlabel="step", ylabel=name, yscale="log" if logarithmic else "linear")
        axis.locator_params("x", integer=True)
    if label is not None:
        axes[0].legend()
    return axes


def plot_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    fit: Solution,
    *,
    sigma: Any = None,
    sigma_x: Any = None,
    label: str | None = None,
    axes: Any = None,
) -> Any:
    """Draw the data and a fitted curve, with the residuals in a second panel below.

    A band shows one standard error of the curve. It needs the `plot` extra.

    >>> import proxlin_jax as pl
    >>> model, t, y = lambda t, a: a * t, [1, 2, 3], [2.1, 3.9, 6.1]
    >>> curve, residuals = pl.plot_fit(model, t, y, pl.curve_fit(model, t, y, [1]))
    >>> residuals.get_ylabel()
    'residual'

    Args:
        model: `model(xdata, *params)`, as in `curve_fit`.
        xdata: A real vector.
        ydata: A real vector of the same length.
        fit: The result of one fit.
        sigma: The standard deviations of `ydata`, for error bars. For a Poisson fit the default is
            `√ydata`.
        sigma_x: The standard deviations of `xdata`.
        label: The curve's name in the legend.
        axes: Two Matplotlib axes, such as those of an earlier call. None makes a figure.

    Returns:
        The two axes.
    """
    if isinstance(ydata, dict):
        raise ValueError(
            "`plot_fit` draws one data set. Pass its arrays, and a model that returns its curve."
        )
    sigma_x = None if sigma_x is None else _with_gaps(sigma_x, "sigma_x")
    x, y = _with_gaps(xdata, "xdata"), _with_gaps(ydata, "ydata")
    sigma = None if sigma is None else _with_gaps(sigma, "sigma")
    if x.ndim != 1 or x.shape != y.shape or np.iscomplexobj(y):
        raise ValueError(
            f"`xdata` and `ydata` must be real vectors of one length; got {x.shape} and {y.shape}."
        )
    if not isinstance(fit, Solution) or np.ndim(fit.status):
        raise ValueError(
            "`fit` must be the result of one fit. For member `k` of a batch, pass "
            "`jax.tree.map(lambda a: a[k], fits)`."
        )
    if axes is None:
        axes = _subplots(2, 1, figsize=(7, 4.5), sharex=True, height_ratios=(3, 1))
    top, bottom = axes
    if sigma is None and isinstance(fit, Fit) and fit._counted:
        sigma = np.sqrt(y)
    elif np.ndim(sigma) == 2:
        sigma = np.sqrt(np.diagonal(sigma))
    if not top.lines:
        top.errorbar(x, y, sigma, sigma_x, fmt=".", color="0.4", elinewidth=0.5)
        bottom.axhline(0, color="0.4", linewidth=0.5)

    def at(points: Any, p: Any) -> Any:
        return (
            model(points, **p) if isinstance(p, dict) else model(points, *jax.numpy.atleast_1d(p))
        )

    def curve_and_error(points: Any) -> list[np.ndarray]:
        pair = at(points, fit.x), np.nan
        if isinstance(fit, Fit) and np.shape(pair[0]) in ((), np.shape(points)):
            # A model in NumPy has no derivative, and so no band.
            with contextlib.suppress(jax.errors.JAXTypeError):
                pair = fit.propagate(lambda p: at(points, p))
        return [np.broadcast_to(part, np.shape(points)) for part in pair]

    grid = np.linspace(np.nanmin(x), np.nanmax(x), _CURVE_POINTS)
    prediction, error = _at_points(curve_and_error, xdata)
    try:
        curve, error = curve_and_error(grid)
    except (TypeError, ValueError, IndexError):
        # The model is defined only at the data's own points.
        grid, curve, error = (array[np.argsort(x)] for array in (x, prediction, error))
    (line,) = top.plot(grid, curve, label=label, zorder=3)
    top.fill_between(grid, curve - error, curve + error, color=line.get_color(), alpha=0.3, lw=0)
    bottom.errorbar(x, y - prediction, sigma, fmt="none", color=line.get_color(), elinewidth=0.5)
    bottom.plot(x, y - prediction, ".", color=line.get_color())
    bottom.set_ylabel("residual")
    if label is not None:
        top.legend()
    return axes


def _with_gaps(value: Any, name: str) -> np.ndarray:
    data, mask = split_mask(value)
    array = as_deviations(data, name, mask) if "sigma" in name else as_numbers(data, name)
    array = np.asarray(array)
    return array if mask is None else np.where(mask, np.nan, array)


def _at_points(function: Callable[[Any], Any], xdata: Any) -> Any:
    """Evaluate a function on `xdata`, read as `curve_fit` reads it."""

    def attempt(reading: tuple[Any, ...]) -> Any:
        x, mask = split_mask(reading[0])
        x = x if mask is None else np.where(mask, x[np.argmin(mask)], x)
        return function(x)

    casts = as_measurements(np.dtype(float)), unchanged
    return with_first_reading(attempt, [xdata], "xdata", casts, measured=True)


def _subplots(*grid: int, **options: Any) -> Any:
    return optional("matplotlib.pyplot", "plot").subplots(*grid, layout="constrained", **options)[1]
