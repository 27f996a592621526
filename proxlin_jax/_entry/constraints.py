"""SciPy's constraints `lb ≤ fun(x) ≤ ub`, as the equations and inequalities of a program."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._core.conversion import as_numbers, is_real
from .._core.trees import PyTree, broadcast_to, ravel, real_dtype, size_of
from .._linearization.call import Call
from .._linearization.patterns import as_matrix
from .._linearization.problem import check_call, within
from .compiled import compiled_small

_LIMITS_OF_TYPE = {"eq": (0.0, 0.0), "ineq": (0.0, np.inf)}


class Constraint(NamedTuple):
    """`lb ≤ fun(x, *args) ≤ ub`, where `call` is `(fun, *args)`."""

    name: str
    call: tuple[Any, ...]
    lb: Any
    ub: Any


class _Side(NamedTuple):
    """The flat `entries` of one constraint that have a limit of one kind, and those limits.

    `entries` is None for all of them, which saves a gather.
    """

    entries: Any
    limits: Any

    def of(self, value: Any) -> Any:
        return value.ravel() if self.entries is None else value.ravel()[self.entries]


# Maps each kind of limit ("lb == ub", "lb" or "ub") to a list with an item for each constraint. The
# item is None if the constraint has no limit of that kind.
Sides = dict[str, list[_Side | None]]


def read_constraints(constraints: Any, box: Any) -> list[Constraint]:
    """Read one of SciPy's constraints, or a list of them."""
    if constraints is None:
        return []
    if not isinstance(constraints, list | tuple):
        return [_read(constraints, "constraints", box)]
    return [_read(one, f"constraints[{k}]", box) for k, one in enumerate(constraints)]


def _read(given: Any, name: str, box: Any) -> Constraint:
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in _LIMITS_OF_TYPE or given.keys() - {"type", "fun", "jac", "args"}:
            raise ValueError(
                f'`{name}` must have a "type" of "eq" or "ineq", a "fun", and no other keys than '
                f'"args" and "jac"; got the type {given.get("type")!r} and the keys {list(given)}.'
            )
        fun, args = given.get("fun"), given.get("args", ())
        check_call(f'{name}["fun"]', fun, args)
        return Constraint(name, (within(fun, box), *args), *_LIMITS_OF_TYPE[kind])
    if not (hasattr(given, "lb") and (hasattr(given, "fun") or hasattr(given, "A"))):
        raise TypeError(
            f"`{name}` must be SciPy's `NonlinearConstraint`, `LinearConstraint` or dictionary; "
            f"got {given!r}. Pass a plain function as `eq` or `ineq`, and `Bounds` as `bounds`."
        )
    if np.any(getattr(given, "keep_feasible", False)):
        raise ValueError(
            f"`{name}` has `keep_feasible=True`, but only `bounds` hold at every step. Leave it "
            "out, or make the constrained quantity an unknown with bounds."
        )
    if hasattr(given, "fun"):
        check_call(f"{name}.fun", fun := given.fun, ())
    else:
        matrix = given.A if scipy.sparse.issparse(given.A) else as_numbers(given.A, f"{name}.A")
        # Capture the matrix instead of passing it, so that sparsity detection sees its zeros.
        fun = functools.partial(_product, matrix, name)
    lb = as_numbers(given.lb, f"{name}.lb")
    ub = lb if given.ub is given.lb else as_numbers(given.ub, f"{name}.ub")
    if not (is_real(lb) and is_real(ub)):
        raise TypeError(f"The limits of `{name}` must be real.")
    return Constraint(name, (within(fun, box),), lb, ub)


def _product(matrix: Any, name: str, unknowns: PyTree) -> jax.Array:
    x = ravel(unknowns)
    if matrix.ndim != 2 or matrix.shape[1] != x.size:
        raise ValueError(
            f"`{name}.A` must be a matrix with a column for each of the {x.size} unknowns; got "
            f"shape {matrix.shape}."
        )
    if not scipy.sparse.issparse(matrix):
        return jnp.asarray(matrix, real_dtype(x)) @ x
    entries = matrix.tocoo()
    terms = jnp.asarray(entries.data, real_dtype(x)) * x[entries.col]
    return jax.ops.segment_sum(terms, entries.row, matrix.shape[0])


def value_of(call: tuple[Any, ...], x: PyTree) -> Any:
    """Evaluate a constraint's function, which may return a sequence as SciPy allows."""
    return as_numbers(call[0](x, *call[1:]), "constraints.fun(x)")


def sides_of(constraints: list[Constraint], values: tuple[Any, ...]) -> Sides:
    """Sort the entries of the constraints by their limits, given the shapes of their `values`.

    A traced limit may turn out to be infinite or to equal the other, so it always gets a row.
    """
    sides: Sides = {"lb == ub": [], "lb": [], "ub": []}
    for (name, _, *given), value in zip(constraints, values, strict=True):
        lb, ub = (
            _flat_limit(limit, value, f"{name}.{end}")
            for limit, end in zip(given, ("lb", "ub"), strict=True)
        )
        # In the checks below, treat a traced limit as infinite.
        low = np.full(value.size, -np.inf) if _is_traced(lb) else lb
        high = np.full(value.size, np.inf) if _is_traced(ub) else ub
        if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
            raise ValueError(
                f"No number lies between the limits of `{name}`: `lb` is {given[0]} and `ub` is "
                f"{given[1]}. For no limit, use `-inf` or `inf`."
            )
        equal = (low == high) | (given[0] is given[1])
        sides["lb == ub"].append(_side(equal, lb))
        sides["lb"].append(_side(~equal & ((low > -np.inf) | _is_traced(lb)), lb))
        sides["ub"].append(_side(~equal & ((high < np.inf) | _is_traced(ub)), ub))
    return sides


def _is_traced(limit: Any) -> bool:
    return isinstance(limit, jax.core.Tracer)


def _flat_limit(limit: Any, value: Any, name: str) -> Any:
    xp = jnp if _is_traced(limit) else np
    limit = xp.asarray(limit, float)
    limit = limit.reshape(()) if limit.size == 1 else limit
    return broadcast_to(limit, value.shape, name, xp).ravel()


def _side(has_limit: np.ndarray, limits: Any) -> _Side | None:
    if not has_limit.any():
        return None
    entries = None if has_limit.all() else np.flatnonzero(has_limit)
    return _Side(entries, limits if entries is None else limits[entries])


def with_limits(x: PyTree, functions: Call, sides: Sides) -> tuple[Any, Any, Any]:
    """Turn `functions(x) = (f, eq, ineq, values)` into `(f, equations, inequalities)`."""
    f, eq, ineq, values = functions(x)

    def excess(side: _Side, value: jax.Array, kind: str) -> Any:
        limits = jnp.asarray(side.limits, value.dtype)
        if kind == "lb == ub":
            return side.of(value) - limits
        sign = 1 if kind == "lb" else -1
        # A traced limit that is infinite leaves a constant row, which always holds.
        return jnp.where(sign * limits == -jnp.inf, 1, sign * (side.of(value) - limits))

    rows = {
        kind: [side and excess(side, value, kind) for side, value in zip(each, values, strict=True)]
        for kind, each in sides.items()
    }
    return f, {"eq": eq, "lb == ub": rows.pop("lb == ub")}, {"ineq": ineq, **rows}


def pattern_with_limits(sparse: Any, shapes: tuple[Any, ...], sides: Sides) -> Any:
    """Given a pattern for `eq`, `ineq` and the constraints, return that for `with_limits`."""
    _, eq, ineq, values = shapes
    sizes = [size_of(part) for part in (eq, ineq, *values)]
    if (matrix := as_matrix(sparse)).shape[0] != sum(sizes):
        raise ValueError(
            f"`sparse` must have {sum(sizes)} rows, one for each entry of `eq`, `ineq` and "
            f"`constraints` in that order; got shape {matrix.shape}."
        )
    eq, ineq, *own = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    rows = {
        kind: [side.of(numbers) for side, numbers in zip(each, own, strict=True) if side]
        for kind, each in sides.items()
    }
    return matrix[np.concatenate([eq, *rows["lb == ub"], ineq, *rows["lb"], *rows["ub"]])]


@compiled_small
def signed_multipliers(of_rows: dict[str, Any], sides: Sides, zeros: list[Any]) -> tuple[Any, ...]:
    """Join the multipliers of the rows of `with_limits` into one array for each constraint."""
    totals = [jnp.ravel(zero) for zero in zeros]
    for kind, each in sides.items():
        for k, (side, part) in enumerate(zip(each, of_rows[kind], strict=True)):
            if side is not None:
                entries = ... if side.entries is None else side.entries
                part = jnp.asarray(-part if kind == "ub" else part, totals[k].dtype)
                totals[k] = totals[k].at[entries].add(part)
    return tuple(total.reshape(zero.shape) for total, zero in zip(totals, zeros, strict=True))
