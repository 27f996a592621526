"""Fitting a model to data, with standard errors."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import ArrayLike

from .._core.conversion import as_numbers, check_flag, split_mask
from .._core.trees import PyTree
from .._entry.compiled import finish
from .._entry.graduation import with_graduation
from .._entry.least_squares import warped, with_ceiling
from .._entry.scipy_names import check_options
from .._entry.solve import run
from .._entry.starts import with_starts
from .._functions.named_losses import Loss
from .._linearization.patterns import as_matrix
from .._linearization.problem import Problem, check_call
from .._methods.driver import Settings
from .._runtime.sharding import on_their_device
from .arguments import default_start, read_bounds, read_start
from .data import pose
from .estimates import FIXED
from .fit import Fit
from .orthogonal_start import run_orthogonal
from .parameters import Parameters, on_device
from .statistics import check_level, fitted


@on_their_device
def curve_fit(
    model: Callable[..., jax.Array],
    xdata: PyTree,
    ydata: Any,
    p0: Any = None,
    *,
    sigma: Any = None,
    sigma_x: Any = None,
    absolute_sigma: ArrayLike = False,
    bounds: Any = None,
    fixed: Any = None,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    graduated: bool = False,
    nan_policy: Literal["omit"] | None = None,
    profile: ArrayLike | None = None,
    starts: int | None = None,
    sparse: Any = False,
    **options: Any,
) -> Fit:
    """Fit `model(xdata, *params)` to `ydata`, as `scipy.optimize.curve_fit` does.

    >>> import proxlin_jax as pl
    >>> fit = pl.curve_fit(lambda t, a: a * t, [1, 2, 3], [2.1, 3.9, 6.1], [1])
    >>> print(f"{fit.x[0]:.3f} ± {fit.stderr[0]:.3f}")
    2.014 ± 0.031

    Args:
        model: A smooth function that returns an array like `ydata`.
        xdata: An array, a table or any pytree. Its integers become floats if the model allows.
        ydata: A real or complex array. Points masked here, in `xdata` or in `sigma` are left out.
            A dictionary holds several data sets; the model then returns the same keys.
        p0: The real parameters' starting values, or an earlier fit. With a dictionary, whose values
            may be arrays, the call is `model(xdata, **params)`. None means ones, as in SciPy.
        sigma: Standard deviations of `ydata`, or its covariance matrix if it is a vector.
        sigma_x: Standard deviations of `xdata`, for orthogonal distance regression. `ydata` may
            then have a row for each of several responses.
        absolute_sigma: Whether `sigma` is exact, instead of known only up to a factor. A robust
            loss always estimates that factor from the residuals.
        bounds: `(lower, upper)`, or a dictionary from names to such pairs, with None for no bound.
        fixed: The names or positions of parameters that keep their starting values. A dictionary
            gives each name True or False, or the value to hold it at.
        loss: "poisson" for counts, whose `value` is half the deviance, or a loss of
            `least_squares`. See there for `f_scale`, `graduated`, `starts` and `options` too.
        nan_policy: "omit" leaves out the points where `ydata`, `sigma` or `xdata` is NaN. The last
            axes of an array in `xdata` must then be those of `ydata`. It works under `vmap`.
        profile: A confidence level, such as 0.95, for the profile intervals `lower` and `upper`.
        sparse: See `solve`. A matrix has a row for each point and a column for each parameter.
    """
    check_options(options)
    check_call("model", model, ())
    if not isinstance(nan_policy, str | None) or nan_policy not in ("omit", None):
        raise ValueError(
            f'`nan_policy` must be "omit", or None to fail on NaN; got {nan_policy!r}.'
        )
    counted = isinstance(loss, str) and loss == "poisson"
    chosen = Loss("linear" if counted else loss, f_scale)
    _check_combination(loss, ydata, sigma, sigma_x, profile)
    solve = with_graduation(run if sigma_x is None else run_orthogonal, graduated, loss)
    check_flag(absolute_sigma, "absolute_sigma", traced=True)
    given = read_start(model, p0, fixed)
    parameters, omit = given.parameters, nan_policy == "omit"
    box = read_bounds(bounds, parameters)
    posed, start = pose(model, given, xdata, ydata, sigma, sigma_x, omit=omit, counted=counted)
    if posed.points is not None and posed.points.has_responses and loss != "linear":
        raise ValueError(
            f"`loss={loss!r}` does not go with `sigma_x` and several responses, since it would act "
            "on parts of a point's distance. Leave one out."
        )
    x0 = start[parameters.free] if parameters.fixed else start
    x0 = default_start(x0, box) if p0 is None and box is not None else x0
    if not isinstance(sparse, bool | np.bool_ | None):
        sparse = _for_residuals(as_matrix(sparse), parameters, counted)
    problem = Problem(warped(posed.residual, chosen), x0, chosen.h(), box, sparse=sparse)
    fit = finish(
        fitted,
        problem,
        Settings.of(**options),
        with_ceiling(with_starts(solve, starts), chosen, posed.data.present),
        posed,
        chosen,
        counted or (False if absolute_sigma is None else absolute_sigma),
        check_level(profile),
        names="the residual at ydata",
        unknowns=lambda k: f"`{parameters.names[parameters.free[k]]}`",
    )
    if graduated and isinstance(ydata, Mapping):
        fit = dataclasses.replace(fit, outliers=_by_set(fit.outliers, ydata))
    return _in_form_of(parameters, start, fit)


def _check_combination(loss: str, ydata: Any, sigma: Any, sigma_x: Any, profile: Any) -> None:
    if loss == "poisson" and (sigma is not None or sigma_x is not None):
        raise ValueError(
            f'`{"sigma_x" if sigma is None else "sigma"}` does not go with `loss="poisson"`, where '
            "each count's variance is the model's value and `xdata` is exact. Leave one out."
        )
    if sigma_x is not None and isinstance(ydata, Mapping):
        raise ValueError(
            "`sigma_x` does not go with a dictionary as `ydata`, whose points cannot be paired "
            "with those of `xdata`. Join the sets, and let the model pick each point's parameters."
        )
    if profile is not None and loss == "linf":
        raise ValueError('`profile` does not go with `loss="linf"`, which has no likelihood.')


def _for_residuals(pattern: Any, parameters: Parameters, counted: bool) -> Any:
    """Drop the fixed parameters' columns from the model's pattern."""
    if parameters.fixed and pattern.shape[1] == len(parameters.names):
        pattern = pattern[:, parameters.free]
    # Empty bins share one more residual.
    return scipy.sparse.vstack([pattern, np.ones((int(counted), pattern.shape[1]), bool)])


def _by_set(joined: jax.Array, ydata: Mapping[Any, Any]) -> dict[Any, jax.Array]:
    """Split a vector with an entry for each point into the shapes of the data sets."""
    shapes = {key: np.shape(as_numbers(split_mask(y)[0], "ydata")) for key, y in ydata.items()}
    parts = jnp.split(joined, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1])
    return {key: part.reshape(shapes[key]) for key, part in zip(shapes, parts, strict=True)}


def _in_form_of(parameters: Parameters, start: Any, fit: Fit) -> Fit:
    """Add the fixed parameters to a fit of the free ones, and give them the form of `p0`."""
    whole, changes = parameters.whole, {}
    if parameters.fixed:
        changes = {
            "covariance": whole(whole(fit.covariance, 0).T, 0),
            "_stderr": whole(fit._stderr, 0),
            "_factor": whole(fit._factor, 0),
            "_marks": whole(fit._marks, FIXED),
        }
        changes = jax.tree.map(on_device, changes)
    if parameters.fixed or parameters.keywords:
        for name in ("x", "lower", "upper"):
            if (vector := getattr(fit, name)) is not None:
                changes[name] = parameters.shaped(whole(vector, start))
    return dataclasses.replace(fit, _parameters=parameters, **changes)
