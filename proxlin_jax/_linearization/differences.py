"""Forward differences, with steps long enough that rounding does not hide their effect.

The usual step, `√eps |x|` or `√eps` at 0, does not change `x − 1e16` at `x = 0`. The column of the
Jacobian would then be 0, and the point would look stationary. So the step is lengthened until the
change in the result exceeds its rounding error.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

# An entry counts as hidden by rounding if it changes by at most this many times `eps |y|`. Each
# retry multiplies the step by the same factor.
_FEWEST_SPACINGS = 1e3
# The step stops growing once it exceeds `_NEAR max(1, |x|)`. If the column is still lost in
# rounding and may matter, a second search goes on to `_FAR max(1, |x|, |y|)`.
_NEAR, _FAR = 1e-3, 1e30
# A slope from the second search is used only if a step this many times longer gives a similar one.
_CONFIRMATION = 16


@dataclasses.dataclass(frozen=True)
class _Column:
    """An estimate of one column of the Jacobian.

    `hidden` marks the entries whose change was within rounding error. `is_lost` says that they
    could be as large as the column's largest entry.
    """

    slope: np.ndarray
    hidden: np.ndarray
    step: float
    is_lost: bool


@dataclasses.dataclass(frozen=True)
class Differences:
    """Forward differences of `function` at `x`, within bounds. `y` is its flat value at `x`."""

    function: Callable[[np.ndarray], np.ndarray]
    x: np.ndarray
    y: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def with_steps(self, steps: Any) -> np.ndarray:
        """Return the Jacobian from given steps."""
        steps = np.broadcast_to(steps, self.x.shape).ravel()
        return np.stack([self._slope(j, step)[0] for j, step in enumerate(steps)], axis=1)

    def jacobian(self, idle: dict[int, float], *, is_residual: bool) -> np.ndarray:
        """Return the Jacobian from steps chosen for each unknown.

        `idle` maps each unknown for which the second search found no slope to the longest step that
        it tried. It is updated in place. `is_residual` says that the solve aims to make `y` zero.
        """
        columns = [self._near(j) for j in range(self.x.size)]
        matrix = np.stack([column.slope for column in columns], axis=1)
        lost = [
            j for j, column in enumerate(columns) if column.is_lost and self.y[column.hidden].any()
        ]
        if lost and np.isfinite(matrix).all() and not (is_residual and self._suffices(matrix)):
            tolerant = dataclasses.replace(self, function=self._tolerantly)
            for j in lost:
                matrix[:, j] = tolerant._far(j, columns[j], idle)
        return matrix

    @property
    def _eps(self) -> float:
        return float(np.finfo(self.x.dtype).eps)

    def _slope(self, j: int, step: float) -> tuple[np.ndarray, float]:
        """Return a difference quotient, and the length of the step that the bounds allowed."""
        start, lower, upper = (float(a.flat[j]) for a in (self.x, self.lower, self.upper))
        forward = start + step <= upper or upper - start >= start - lower
        moved = self.x.copy()
        moved.flat[j] = np.clip(start + (step if forward else -step), lower, upper)
        taken = float(moved.flat[j]) - start
        return (self.function(moved).ravel().astype(float) - self.y) / (taken or 1), abs(taken)

    def _refined(self, j: int, step: float, column: _Column | None) -> _Column:
        """Take a difference with this step, and use it for the entries still hidden in `column`."""
        slope, taken = self._slope(j, step)
        change, noise = np.abs(slope) * taken, _FEWEST_SPACINGS * self._eps * np.abs(self.y)
        hidden = change <= noise
        if column is not None:
            slope, hidden = np.where(column.hidden, slope, column.slope), hidden & column.hidden
        # Hidden entries do no harm once they are known to be small beside the others.
        is_lost = hidden.any() and np.abs(slope).max() * taken <= noise[hidden].max()
        return _Column(slope, hidden, step, bool(is_lost))

    def _near(self, j: int) -> _Column:
        size = abs(float(self.x.flat[j]))
        column = self._refined(j, self._eps**0.5 * (size or 1), None)
        return self._grown(j, column, _NEAR * max(1, size))

    def _grown(self, j: int, column: _Column, limit: float) -> _Column:
        """Lengthen the step until the column is not lost, or the step exceeds `limit`.

        Also stop before a step at which the function is not finite.
        """
        while column.is_lost and column.step <= limit:
            longer = self._refined(j, column.step * _FEWEST_SPACINGS, column)
            if not np.isfinite(longer.slope).all():
                break
            column = longer
        return column

    def _suffices(self, matrix: np.ndarray) -> bool:
        """Tell whether `matrix` is good enough without the second search.

        It is if the residual is negligible, or if a Gauss-Newton step in the unknowns that are not
        on a bound would halve it.
        """
        size = np.abs(self.y).max()
        rounding = _FEWEST_SPACINGS * self._eps * np.abs(matrix) @ np.abs(self.x.ravel())
        if np.all(np.abs(self.y) <= rounding):
            return True
        margin = _NEAR * np.abs(self.x)
        free = ((self.x - self.lower > margin) & (self.upper - self.x > margin)).ravel()
        units = np.abs(matrix).max(axis=0)
        scaled, y = matrix * free / np.where(units > 0, units, 1), self.y / size
        remainder = y - scaled @ np.linalg.lstsq(scaled, y, rcond=self._eps**0.25)[0]
        return bool(np.linalg.norm(remainder) < np.linalg.norm(y) / 2)

    def _far(self, j: int, near: _Column, idle: dict[int, float]) -> np.ndarray:
        """Search for column `j` with far longer steps. Keep the `near` estimate if that fails."""
        size = max(1, abs(float(self.x.flat[j])), float(np.abs(self.y).max()))
        longest = min(_FAR * size, float(np.finfo(self.x.dtype).max) / _FEWEST_SPACINGS**2)
        if j in idle and not self._slope(j, idle[j])[0][near.hidden].any():
            return near.slope
        column = self._grown(j, near, longest)
        if self._is_linear(j, column, near.hidden):
            return column.slope
        idle[j] = column.step
        return near.slope

    def _tolerantly(self, x: np.ndarray) -> np.ndarray:
        """Evaluate the function at a distant point, and return NaN if it raises an error there."""
        try:
            with np.errstate(all="ignore"):
                return self.function(x)
        except Exception:
            return np.full(self.y.shape, np.nan)

    def _is_linear(self, j: int, column: _Column, rows: np.ndarray) -> bool:
        """Tell whether a longer step gives the same slope in these rows, within a factor of 4.

        If not, the difference comes from a distant bend or jump, and is not the slope at `x`.
        """
        first = np.abs(column.slope[rows]).max()
        second = np.abs(self._slope(j, _CONFIRMATION * column.step)[0][rows]).max() if first else 0
        return bool(0 < first / 4 <= second <= 4 * first)
