"""Translating SciPy's arguments, or saying what to use in their place."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.conversion import check_flag
from .._core.labels import aligned, labelled
from .._functions.catalogue.sets import Box

_OPTIONS = ("method", "rtol", "atol", "max_steps", "key", "history", "progress")
_UPPER = ("upper", "ub", "max", "high", "hi")
_REMEDIES = {
    "jac hess hessp diff_step": "Derivatives come from JAX. For your own, use `GreyBox`.",
    "ftol xtol tol": "Use `rtol`.",
    "gtol": "Use `atol`.",
    "max_nfev maxfev maxiter": "Use `max_steps`.",
    "options": "Pass `rtol`, `atol` and `max_steps` directly.",
    "x_scale": "The unknowns are scaled automatically.",
    "jac_sparsity": "Pass the pattern as `sparse`, or pass `sparse=True`.",
    "tr_solver tr_options": "Use `method=Adaptive(subsolver)`, or nothing.",
    "verbose callback": "Use `progress=True` or `history=True`, or loop over `Adaptive().step`.",
    "kwargs": "Use `args`, or `functools.partial`.",
    "constraints": "Only `minimize` takes it, beside `eq` and `ineq`.",
    "full_output": "The result always has the status and the counts.",
    "check_finite": 'Use `nan_policy="omit"`, or read the status.',
    "workers": "Use `batch`.",
}


def check_options(options: dict[str, Any]) -> None:
    """Raise unless every option is one that `solve` takes."""
    for name in options.keys() - _OPTIONS:
        remedies = (remedy for names, remedy in _REMEDIES.items() if name in names.split())
        remedy = next(remedies, f"The further options are {', '.join(_OPTIONS)}.")
        raise TypeError(f"`{name}` is not supported. {remedy}")
    for name in ("history", "progress"):
        check_flag(options.get(name), name)
    key = options.get("key")
    # A key of the older kind is a vector of 2 or 4 integers.
    shapes = [(2,), (4,)] if getattr(key, "dtype", None) == np.uint32 else [()]
    if (shape := getattr(key, "shape", ())) not in shapes:
        raise TypeError(f"`key` must be one JAX random key; got an array of shape {shape}.")
    if isinstance(options.get("method"), str):
        raise TypeError(
            f"`method` cannot be SciPy's name {options['method']!r}. Leave it out: the default "
            "handles bounds, losses and constraints."
        )


def is_pair(value: Any) -> bool:
    """Tell whether `value` can be `(lower, upper)`.

    It must be a sequence of length 2, whose first item has no label such as "upper" or "max".
    """
    if hasattr(value, "__array__"):
        ordered = np.ndim(value) > 0 and not hasattr(value, "columns")
    else:
        ordered = isinstance(value, Sequence) and not isinstance(value, str | bytes)
    if not ordered or len(value) != 2:
        return False
    return next(iter(labelled(value, "bounds") or ()), "").lower() not in _UPPER


def as_box(bounds: Any, x0: Any = None) -> Box | None:
    """Return `(lower, upper)`, or a `scipy.optimize.Bounds`, as a `Box`.

    Labelled bounds are matched to the labels of `x0`.
    """
    if bounds is None:
        return None
    if hasattr(bounds, "lb") and (hasattr(bounds, "A") or hasattr(bounds, "fun")):
        raise TypeError("`bounds` must bound the unknowns themselves, but it is a constraint.")
    if hasattr(bounds, "lb") and not isinstance(bounds, tuple):
        # It stores a scalar bound as an array of one entry.
        bounds = [a[0] if np.shape(a) == (1,) else a for a in (bounds.lb, bounds.ub)]
    if not is_pair(bounds):
        raise ValueError(
            "`bounds` must be `(lower, upper)`. For a list of `(min, max)` pairs, pass "
            "`tuple(zip(*pairs))`."
        )
    sides = [aligned(side, x0, "bounds") for side in bounds]
    try:
        return Box(*sides)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"`bounds` must be `(lower, upper)`. {error}") from error


def check_not_pairs(bounds: Any) -> None:
    """Warn if `bounds` looks like SciPy's list of `(min, max)` pairs for two unknowns.

    Such a list is also a valid `(lower, upper)`. Raise instead if that reading would give an
    unknown equal bounds.
    """
    if not isinstance(bounds, list) or len(bounds) != 2:
        return
    if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in bounds):
        return
    if not all(isinstance(end, int | float | None) for pair in bounds for end in pair):
        return
    # None is NaN here.
    (a, b), (c, d) = np.array(bounds, float)
    if a >= b or c >= d:
        return
    message = (
        f"`bounds` is `(lower, upper)`, but {bounds} looks like a `(min, max)` pair for each "
        "unknown. If it is, pass `tuple(zip(*pairs))`. If not, pass `tuple(bounds)`."
    )
    if a == c or b == d:
        raise ValueError(message)
    warnings.warn(message, stacklevel=5)
