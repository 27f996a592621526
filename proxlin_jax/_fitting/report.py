"""The table that a fit prints."""

import html
import math
from typing import NamedTuple

import numpy as np

_STRONG = 0.8
_MOST_CORRELATIONS, _MOST_ROWS = 6, 60


class Table(NamedTuple):
    """A title, rows of which the first is the header, and lines of notes."""

    title: str
    rows: list[list[str]]
    notes: list[str]

    def text(self) -> str:
        """Return it with aligned columns."""
        rows = self.rows
        if (hidden := len(rows) - 1 - _MOST_ROWS) > 0:
            rows = [*rows[: _MOST_ROWS + 1], [f"({hidden} more)"] + [""] * (len(rows[0]) - 1)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n  ".join([self.title, *lines, *self.notes])

    def html(self) -> str:
        """Return it for a notebook."""
        rows = "".join(
            f"<tr>{''.join(_tagged('td' if k else 'th', cell) for cell in row)}</tr>"
            for k, row in enumerate(self.rows)
        )
        notes = "".join(_tagged("div", note) for note in self.notes)
        return f"<div>{_tagged('b', self.title)}<table>{rows}</table>{notes}</div>"


def _tagged(tag: str, text: str) -> str:
    return f"<{tag}>{html.escape(text)}</{tag}>"


def rounded(value: float, error: float) -> str:
    """Round a value at the second digit of its error, or to 3 digits if the error is larger."""
    if not (math.isfinite(value) and value != 0 and 0 < error < math.inf):
        return f"{value + 0.0:.6g}"
    leading = int(f"{value:e}".split("e")[1])
    last = max(int(f"{error:.1e}".split("e")[1]) - 1, leading - 15)
    last = leading - 2 if abs(value) < error else last
    if -5 < leading < 7:
        return f"{round(value, -last):.{max(-last, 0)}f}"
    return f"{value:.{max(leading - last, 1)}e}"


def estimate_rows(
    names: tuple[str, ...], x: np.ndarray, errors: np.ndarray, ends: list[np.ndarray]
) -> list[list[str]]:
    """Return a header and a row for each parameter of one fit."""
    rows = [["parameter", "value", "stderr", *["lower", "upper"][: len(ends)]]]
    for name, *numbers in zip(names, x, errors, *ends, strict=True):
        rows.append([name, *(rounded(float(a), float(numbers[1])) for a in numbers)])
    return rows


def batch_rows(names: tuple[str, ...], x: np.ndarray, errors: np.ndarray) -> list[list[str]]:
    """Return a header and a row of quantiles for each parameter. The first axis is the batch."""
    rows = [["parameter", "median", "16%", "84%", "median stderr"]]
    if len(x):
        quantiles, typical = np.quantile(x, [0.5, 0.16, 0.84], axis=0), np.median(errors, axis=0)
        for name, *numbers in zip(names, *quantiles, typical, strict=True):
            rows.append([name, *(rounded(float(a), float(numbers[-1])) for a in numbers)])
    return rows


def strong_correlations(names: tuple[str, ...], correlation: np.ndarray) -> list[str]:
    """Return a line for each of the strongest correlations."""
    pairs = np.argwhere(np.abs(np.triu(correlation, 1)) >= _STRONG)
    pairs = pairs[np.argsort(-np.abs(correlation[tuple(pairs.T)]))]
    lines = [
        f"correlation of {names[i]} and {names[j]}: {correlation[i, j]:+.3f}"
        for i, j in pairs[:_MOST_CORRELATIONS]
    ]
    more = len(pairs) - len(lines)
    return lines + [f"({more} more correlations beyond ±{_STRONG})"] * (more > 0)
