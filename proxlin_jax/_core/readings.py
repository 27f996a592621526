"""Interpreting ambiguous data by trying the user's function on each possible reading of it.

A tuple of numbers may be a vector or a shape, a table may be a matrix or named columns, and
integers may be measurements or indices. A reading is one choice for each of these. The most likely
reading is tried first, and the first for which the function raises no error is used.
"""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import is_concrete
from .conversion import ARRAY_TYPES, as_array, is_number_list, require_numbers, split_mask
from .labels import column_labels
from .trees import PyTree

T = TypeVar("T")
# Changes one array of integers, or returns it as it is.
Cast = Callable[[Any], Any]

_SEQUENCES = (list, tuple, range)
# Matches the errors that JAX and NumPy raise for arithmetic on dates or strings.
_NOT_NUMBERS = re.compile("abstract array|valid JAX|ufunc")


@jax.tree_util.register_pytree_node_class
class Columns:
    """A table inside the user's function, which gives a column as `table["t"]` or `table.t`."""

    def __init__(self, columns: dict[Any, Any]) -> None:
        self._columns, self._read = columns, set[Any]()

    def __getitem__(self, label: Any) -> Any:
        if isinstance(label, list):
            return jnp.stack([self[one] for one in label], axis=-1)
        self._read.add(label)
        return self._columns[label]

    def __getattr__(self, label: str) -> Any:
        if label.startswith("_") or label not in self._columns:
            raise AttributeError(
                f"The table has no column `{label}`. In a solve, only its columns are available."
            )
        return self[label]

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def _read_by(self, function: Callable[[Any], Any]) -> "Columns":
        """Return only the columns that were read from the table that `function(self)` returns."""
        read: set[Any] = function(self)._read
        return Columns({label: a for label, a in self._columns.items() if label in read})

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        """Return the columns and their labels."""
        return list(self._columns.values()), tuple(self._columns)

    @classmethod
    def tree_unflatten(cls, labels: tuple[Any, ...], columns: list[Any]) -> Self:
        """Rebuild a table."""
        return cls(dict(zip(labels, columns, strict=True)))


def unchanged(integers: Any) -> Any:
    """Leave integers as they are."""
    return integers


def widened(integers: Any) -> Any:
    """Give short integers 32 bits."""
    return _cast(integers, np.int32) if integers.dtype.itemsize < 4 else integers


def as_measurements(dtype: np.dtype) -> Cast:
    """Return a function that casts an integer array to `dtype`, if that loses no digit."""
    most = 2 ** (jnp.finfo(dtype).nmant + 1)

    def cast(integers: Any) -> Any:
        if is_concrete(integers):
            values = np.asarray(integers)
            exact = not values.size or -most <= int(values.min()) <= int(values.max()) <= most
        else:
            exact = integers.dtype.itemsize < 4 or dtype.itemsize == 8
        return _cast(integers, dtype) if exact else integers

    return cast


def _cast(array: Any, dtype: Any) -> Any:
    known = isinstance(array, jax.Array) and is_concrete(array)
    return (np.asarray(array) if known else array).astype(dtype)


def with_first_reading(
    attempt: Callable[[tuple[PyTree, ...]], T],
    arguments: Sequence[PyTree],
    name: str,
    casts: Sequence[Cast],
    *,
    measured: bool = False,
) -> T:
    """Return `attempt(arguments)` for the first reading of the arguments that it accepts.

    Set `measured` if the arguments are measurements. A tuple of numbers is then tried as an array
    first, and masked arrays keep their masks.
    """
    errors: list[Exception] = []
    for reading, is_likeliest in _readings(tuple(arguments), name, casts, measured=measured):
        try:
            return attempt(reading)
        except Warning:
            raise  # The user has made this warning an error.
        except Exception as error:
            # If all readings fail, raise `errors[0]`. It comes from the most likely reading of the
            # tuples and tables, with the last cast tried.
            errors.insert(0 if is_likeliest else len(errors), error)
            if isinstance(error, TypeError) and _NOT_NUMBERS.search(str(error)):
                try:
                    require_numbers(reading, name)
                except TypeError as advice:
                    errors.insert(0, advice)
    for text in dict.fromkeys(repr(other)[:300] for other in errors[1:]):
        if text != repr(errors[0])[:300] and not _NOT_NUMBERS.search(text):
            errors[0].add_note(f"With `{name}` read in another way: {text}")
    raise errors[0]


def _readings(
    arguments: tuple[PyTree, ...], name: str, casts: Sequence[Cast], *, measured: bool
) -> Iterator[tuple[tuple[PyTree, ...], bool]]:
    def is_sequence(node: Any) -> bool:
        return isinstance(node, range) or (type(node) is tuple and is_number_list(node, _SEQUENCES))

    def read(node: Any, cast: Cast, stack: bool, by_column: bool) -> Any:
        def again(part: Any) -> Any:
            return read(part, cast, stack, by_column)

        if by_column and (labels := column_labels(node)):
            return Columns({label: again(node[label]) for label in labels})
        if is_sequence(node):
            if not stack:
                return node if isinstance(node, range) else tuple(map(again, node))
            node = np.asarray(node) if is_concrete(node) else jnp.asarray(node)
        node, mask = split_mask(node) if measured else (node, None)
        array = as_array(node, name)
        if isinstance(array, ARRAY_TYPES) and jnp.issubdtype(array.dtype, jnp.integer):
            array = array if array.dtype.kind == "m" else cast(array)
        return array if mask is None else np.ma.MaskedArray(array, mask)

    def is_leaf(node: Any) -> bool:
        return is_number_list(node) or is_sequence(node)

    # The tuple of arguments is never an array itself.
    nodes, structure = jax.tree.flatten(dict(enumerate(arguments)), is_leaf)
    stacks = (measured, not measured) if any(map(is_sequence, nodes)) else (False,)
    tables = [node for node in nodes if column_labels(node)]
    # A structured array cannot be used as a matrix, so try it as named columns first.
    structured = any(isinstance(table, np.ndarray) for table in tables)
    ways = (structured, not structured) if tables else (False,)
    seen = []
    for by_column, stack, cast in itertools.product(ways, stacks, casts):
        parts = [read(node, cast, stack, by_column) for node in nodes]
        leaves, inner = jax.tree.flatten(parts)
        kinds = inner, [hash(getattr(leaf, "dtype", None)) for leaf in leaves]
        if kinds not in seen:
            seen.append(kinds)
            reading = tuple(jax.tree.unflatten(structure, parts).values())
            yield reading, (by_column, stack) == (ways[0], stacks[0])
