"""From the model and the data that `curve_fit` is given, to a traced residual."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import is_concrete
from .._core.conversion import split_mask
from .._core.readings import Columns, as_measurements, unchanged, widened, with_first_reading
from .._core.trees import PyTree, broadcast_to, check_broadcasts, is_complex
from .._linearization.call import Call, traced_as_given
from .arguments import Start
from .data_sets import DataSet, all_observed, data_sets, has_masks, observed
from .observations import Observations
from .orthogonal import Uncertain, distances
from .parameters import Parameters, namespace
from .poisson import deviance_residuals, means
from .spreads import by_variable, has_responses, observed_responses, points_last, spreads_of


class Posed(NamedTuple):
    """The residual of the free parameters, with what the statistics need besides.

    Attributes:
        mean: The expected counts of a Poisson fit, or else None.
        points: The points of a fit with errors in `x`, or else None.
    """

    residual: Call
    data: Observations
    mean: Call | None = None
    points: Uncertain | None = None


def pose(
    model: Callable[..., Any],
    start: Start,
    xdata: PyTree,
    ydata: Any,
    sigma: Any,
    sigma_x: Any,
    *,
    omit: bool,
    counted: bool,
) -> tuple[Posed, Any]:
    """Trace the model on the data. Also return the start as one vector."""
    parameters, strict = start.parameters, not omit and not has_masks(xdata)
    sets, values = data_sets(
        ydata, sigma, start.values, strict=strict, has_sigma_x=sigma_x is not None
    )
    p0 = start.vector(values)
    sigma_x = None if sigma_x is None else by_variable(sigma_x, xdata)
    # Scalars trace faster than a vector that the traced function takes apart.
    params = parameters.split(p0)
    shapes = {key: one.y.shape for key, one in sets.items()}
    several = isinstance(ydata, Mapping)
    caller = model, _Names(parameters.keywords, shapes if several else None)
    known = parameters, p0 if parameters.fixed else None

    def attempt(reading: tuple[PyTree, ...]) -> Posed:
        (x,) = reading
        if isinstance(x, Columns) and (omit or has_masks(x) or sigma_x is not None):
            # Drop the columns that the model ignores, so that a gap in one does not remove a point.
            x = x._read_by(lambda table: _as_traced(table, caller, params))
        if sigma_x is not None:
            return _with_errors_in_x(caller, params, known, x, sigma_x, sets[None], omit=omit)
        x, data = (
            all_observed(x, sets, omit=omit) if several else observed(x, sets[None], omit=omit)
        )
        prediction = traced_as_given(_predict, params, (caller, x))
        _check(prediction, data, '`loss="poisson"`' if counted else None)
        mean = Call(_prediction, (prediction, *known))
        if counted:
            data = _as_counts(data)
            return Posed(Call(deviance_residuals, (mean, data)), data, Call(means, (mean, data)))
        return Posed(Call(_residual, (mean, data)), data)

    casts = as_measurements(np.dtype(jax.typeof(p0).dtype)), unchanged, widened
    return with_first_reading(attempt, [xdata], "xdata", casts, measured=True), p0


@dataclasses.dataclass(frozen=True, eq=False)
class _Names:
    keywords: tuple[str, ...] | None
    shapes: dict[Any, tuple[int, ...]] | None


def _predict(params: tuple[Any, ...], caller: tuple[Any, _Names], xdata: PyTree) -> jax.Array:
    """Call the model as it expects, and join its predictions for several data sets."""
    model, names = caller
    if names.keywords is None:
        prediction = model(xdata, *params)
    else:
        prediction = model(xdata, **dict(zip(names.keywords, params, strict=True)))
    if names.shapes is None:
        if isinstance(prediction, Mapping):
            raise ValueError("The model returns a dictionary, so `ydata` must be one too.")
        return prediction if isinstance(prediction, jax.Array) else jnp.asarray(prediction)
    if not isinstance(prediction, Mapping) or prediction.keys() != names.shapes.keys():
        got = list(prediction) if isinstance(prediction, Mapping) else type(prediction).__name__
        raise ValueError(
            f"The model must return a dictionary with the keys of `ydata`, {list(names.shapes)}; "
            f"got {got}."
        )
    return jnp.concatenate(
        [
            broadcast_to(jnp.asarray(prediction[key]), shape, f"model(xdata, ...)[{key!r}]").ravel()
            for key, shape in names.shapes.items()
        ]
    )


def _check(prediction: Call, data: Observations, needs_real: str | None) -> None:
    """Raise unless the prediction broadcasts to `ydata`.

    If `needs_real` names an option, also raise if the prediction is complex.
    """
    (result,) = prediction.parts[0].program.jaxpr.outvars
    check_broadcasts(result.aval.shape, data.y.shape, "model(xdata, *params)")
    if needs_real and result.aval.dtype.kind == "c":
        raise TypeError(f"With {needs_real}, `model` must return real numbers. Take `.real`.")


def _prediction(p: jax.Array, prediction: Call, parameters: Parameters, start: Any) -> Any:
    return prediction(parameters.arguments(p, start))


def _residual(p: jax.Array, mean: Call, data: Observations) -> jax.Array:
    return data.whitened(mean(p))


def _curve(point: tuple[Any, PyTree], prediction: Call, parameters: Parameters, start: Any) -> Any:
    return prediction((parameters.arguments(point[0], start), point[1]))


def _with_errors_in_x(
    caller: Any, params: Any, known: Any, x: PyTree, sigma_x: Any, one: DataSet, *, omit: bool
) -> Posed:
    if one.has_matrix or is_complex(one.y):
        raise ValueError(
            "`sigma_x` needs real `ydata` and a `sigma` that is no matrix, because each point is "
            "moved to the curve on its own. Pass the parts of complex data as two rows."
        )
    length = one.y.shape[-1] if one.y.ndim else 1
    x, spread = spreads_of(x, sigma_x, length)
    flipped = points_last(x, length)
    x, spread = flipped(x), flipped(spread)

    def of_x(x: PyTree, params: Any, caller: Any) -> jax.Array:
        return jnp.broadcast_to(_predict(params, caller, flipped(x)), one.y.shape)

    bare = jax.tree.map(lambda a: split_mask(a)[0], x)
    several = has_responses(bare, one.y, lambda: traced_as_given(of_x, bare, (params, caller)))
    (x, spread), data = (observed_responses if several else observed)((x, spread), one, omit=omit)
    xp = namespace((spread, data.valid))
    valid = xp.all(xp.stack([xp.all((s >= 0) & (s < np.inf)) for s in jax.tree.leaves(spread)]))
    if xp is np and not valid:
        raise ValueError("`sigma_x` must be finite and at least 0 at every point that is fitted.")
    data = data._replace(valid=data.valid & valid)
    traced = traced_as_given(
        lambda both, caller: _predict(both[0], caller, flipped(both[1])), (params, x), (caller,)
    )
    _check(traced, data, "`sigma_x`")
    points = Uncertain(Call(_curve, (traced, *known)), x, spread, data, several)
    return Posed(Call(distances, (points,)), data, points=points)


def _as_counts(data: Observations) -> Observations:
    if is_complex(data.y):
        raise TypeError('With `loss="poisson"`, `ydata` must hold counts, but it is complex.')
    if is_concrete(data.y) and (negative := np.asarray(data.y) < 0).any():
        raise ValueError(
            f'With `loss="poisson"`, `ydata` must hold counts, but {negative.sum()} of them are '
            f"negative, down to {np.nanmin(data.y):g}. If you subtracted a background, fit the raw "
            "counts and add it to the model."
        )
    return data._replace(valid=data.valid & ~(namespace(data.y).asarray(data.y) < 0).any())


def _as_traced(table: Columns, caller: Any, params: tuple[Any, ...]) -> Columns:
    """Trace the model, and return the copy of the table that it was given."""
    given = []

    def predict(params: tuple[jax.Array, ...], table: Columns) -> jax.Array:
        given.append(table)
        return _predict(params, caller, table)

    traced_as_given(predict, params, (jax.tree.map(lambda a: split_mask(a)[0], table),))
    return given[0]
