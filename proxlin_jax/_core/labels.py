"""Matching the parts of labelled arguments by name instead of by position."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np


def column_labels(value: Any) -> list[Any]:
    """Return the labels of the columns of a data frame or a structured array, or else none."""
    if isinstance(value, np.ndarray):
        return list(value.dtype.names or ())
    is_table = hasattr(type(value), "__array__") and not isinstance(value, jax.Array)
    return list(getattr(value, "columns", ())) if is_table and np.ndim(value) != 1 else []


def labelled(value: Any, name: str) -> dict[Any, Any] | None:
    """Return the parts by label, or None if there are no labels.

    The labels are a dictionary's keys, a named tuple's fields, a table's columns, or the index of a
    pandas series if that index holds strings.
    """
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return dict(zip(value._fields, value, strict=True))
    labels = column_labels(value)
    if not labels and hasattr(value, "iloc") and all(isinstance(k, str) for k in value.index):
        labels = list(value.index)
    if len(set(labels)) < len(labels):
        raise ValueError(f"`{name}` has the same label more than once: {labels}.")
    return {label: value[label] for label in labels} or None


def aligned(value: Any, other: Any, name: str) -> Any:
    """Rearrange the pandas object `value` to match the labels and the container of `other`.

    If the two share no label, return `value` unchanged, to be matched by position.
    """
    if not hasattr(value, "iloc") or not (labels := labelled(other, name)):
        return value
    if not (parts := labelled(value, name)) or parts.keys().isdisjoint(labels):
        return value
    if parts.keys() != labels.keys():
        raise ValueError(f"`{name}` must have the labels {list(labels)}; got {list(parts)}.")
    if isinstance(other, Mapping):
        return parts
    return type(other)(**parts) if isinstance(other, tuple) else value[list(labels)]
