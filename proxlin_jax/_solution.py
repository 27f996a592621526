"""The result of a solve."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ._core.counts import Counts
from ._core.manifolds import described
from ._core.status import Status, explanation
from ._core.trees import PyTree

S = TypeVar("S", bound="Solution")

_SCIPY_FIELDS = {
    "cost": "`value`",
    "fun": "`value` for the objective, or call the residual at `x`",
    "jac": "`jax.jacfwd` of your function at `x`",
    "message": "`Status(int(solution.status)).message`",
    "nfev": "`counts.c`",
    "nit": "`steps`",
    "optimality": "`stationarity`",
}


class SolveWarning(RuntimeWarning):
    """A solve outside `jit` and `vmap` did not succeed, or ran off toward infinity."""


class History(NamedTuple):
    """The course of a solve.

    Entry `k` of each array belongs to the point after `k` steps. The arrays have `max_steps + 1`
    entries, and are NaN where there is nothing to record.

    Attributes:
        value: The objective.
        stationarity: The bound on the prox-gradient that the step from this point gave.
        step_size: The `t` that the method held at this point.
    """

    value: jax.Array
    stationarity: jax.Array
    step_size: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """The result of a solve: a pytree, whose leaves gain a leading axis under `vmap`.

    Attributes:
        x: The best point found, with the structure and dtypes of `x0`.
        value: The objective `g(x) + h(c(x))` there.
        dual: A subgradient of `h` at `c(x)` that shows `x` to be stationary, shaped like `c(x)`.
        stationarity: A bound on the norm of the prox-gradient at the start of the last step.
        step_size: The `t` of the next step. The default method measures it in scaled unknowns.
        status: An integer that compares with the members of `Status`.
        steps: The number of outer steps.
        counts: The basic operations done.
        history: The course of the solve, if `history=True`.
        reached: With `starts`, how many of them ended as well as this one. Otherwise None.
        aux: With `has_aux=True`, the second result of the function at `x`. Otherwise None.
        outliers: With `graduated=True`, which residuals are larger than `f_scale` at `x`. It is
            shaped like them, less any `loss_axis`. Otherwise None.
    """

    x: PyTree
    value: jax.Array
    dual: PyTree
    stationarity: jax.Array
    step_size: jax.Array
    status: jax.Array
    steps: jax.Array
    counts: Counts
    history: History | None
    reached: jax.Array | None = dataclasses.field(default=None, kw_only=True)
    aux: PyTree = dataclasses.field(default=None, kw_only=True)
    outliers: PyTree = dataclasses.field(default=None, kw_only=True)

    @property
    def success(self) -> jax.Array:
        """Whether `x` is stationary, to within the tolerances or to rounding."""
        return self.status == int(Status.SUCCESS)

    if not TYPE_CHECKING:  # A type checker would take it to allow any attribute.

        def __getattr__(self, name: str) -> NoReturn:
            hint = f" Use {_SCIPY_FIELDS[name]}." if name in _SCIPY_FIELDS else ""
            raise AttributeError(f"A {type(self).__name__} has no attribute `{name}`.{hint}")

    def _extras(self) -> dict[str, Any]:
        """Return the arrays that a subclass adds to the summary."""
        return {}

    def _is_known(self) -> bool:
        concrete = isinstance(self.status, jax.Array | np.ndarray | np.generic)
        return concrete and not any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(self))

    def _headline(self, kind: str) -> tuple[str, list[str]]:
        """Return a title with the statuses, and the message of each failure."""
        codes, counts = np.unique(self.status, return_counts=True)
        statuses = [Status(code) for code in codes]
        if self.status.ndim == 0:
            title = f"{kind}: {statuses[0].name}"
        else:
            shares = (f"{count} {s.name}" for count, s in zip(counts, statuses, strict=True))
            title = f"{kind}, a batch of shape {self.status.shape}: {', '.join(shares)}"
        return title, [f"{s.name}: {explanation(s, self.value.dtype)}" for s in statuses if s]

    def _outlier_count(self) -> str:
        marks, batch = jax.tree.leaves(jax.device_get(self.outliers)), self.status.ndim
        count = sum(np.sum(mark, tuple(range(batch, mark.ndim))) for mark in marks)
        return f"{_span(count, 'd')} of {sum(math.prod(mark.shape[batch:]) for mark in marks)}"

    def __repr__(self) -> str:
        if not self._is_known():
            return f"Solution(x={self.x!r}, value={self.value!r}, status={self.status!r}, ...)"
        title, messages = self._headline("Solution")
        rows = {
            "x": described(self.x, _Brief),
            **{name: str(_Brief(array)) for name, array in self._extras().items()},
            "value": _span(self.value, ".8g"),
            "stationarity": _span(self.stationarity, ".2g"),
            "steps": _span(self.steps, "d"),
        }
        if self.outliers is not None:
            rows["outliers"] = self._outlier_count()
        if self.reached is not None:
            rows["reached"] = f"by {_span(self.reached, 'd')} of the starts"
        return "\n  ".join(
            [title, *(f"{name:<13}{text}" for name, text in rows.items()), *messages]
        )


def continued(earlier: Solution, later: S) -> S:
    """Return `later`, with the steps, counts and history of the solve from whose end it started."""

    def joined(first: jax.Array, second: jax.Array) -> jax.Array:
        is_earlier = jnp.arange(first.size) < earlier.steps
        return jnp.where(is_earlier, first, jnp.roll(second, earlier.steps))

    return dataclasses.replace(
        later,
        steps=earlier.steps + later.steps,
        counts=jax.tree.map(jnp.add, earlier.counts, later.counts),
        history=jax.tree.map(joined, earlier.history, later.history),
    )


class _Brief:
    """An array that prints on one line."""

    def __init__(self, array: jax.Array) -> None:
        self._array = np.asarray(array)

    def __repr__(self) -> str:
        if self._array.ndim > 1:
            return f"{self._array.dtype}{list(self._array.shape)}"
        return np.array2string(self._array, max_line_width=200, precision=6, threshold=8)


def _span(array: Any, style: str) -> str:
    values = np.ravel(array)
    if not values.size:
        return "none"
    low, high = (format(extreme.reduce(values), style) for extreme in (np.fmin, np.fmax))
    return low if low == high else f"{low} to {high}"
