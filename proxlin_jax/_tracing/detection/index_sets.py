"""Sets of unknowns, numbered so that an array of integers says what each entry depends on."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

# Limits on the total size of the sets that one operation reads, and of all the stored sets.
_MOST_READ = 2**26
_MOST_STORED = 2**29


class IndexSets:
    """A growing list of subsets of `range(n)`. Number 0 is empty, and number `j + 1` is `{j}`."""

    def __init__(self, n: int) -> None:
        self._n, self._count = n, n + 1
        self._starts = np.concatenate([[0], np.arange(n + 1)], dtype=np.int32)
        self._members = np.arange(n, dtype=np.int32)

    def sizes(self, sets: np.ndarray) -> np.ndarray:
        """Return the number of members of each set."""
        return np.asarray(self._starts[sets + 1] - self._starts[sets])

    def is_affordable(self, sets: np.ndarray) -> bool:
        """Tell whether these sets can be read at one time."""
        return bool(self.sizes(sets).sum() <= _MOST_READ)

    def grouped(self, sets: np.ndarray, groups: np.ndarray, shape: Sequence[int]) -> np.ndarray:
        """Return an array whose flat entry `k` is the union of the `sets` in group `k`."""
        pairs = _distinct((groups.astype(np.int64) * self._count + sets)[sets > 0])
        groups, sets = np.divmod(pairs, self._count)
        result = np.zeros(math.prod(shape), np.int32)
        is_alone = np.bincount(groups)[groups] == 1
        result[groups[is_alone]] = sets[is_alone]
        if not is_alone.all():
            groups, sets = groups[~is_alone], sets[~is_alone]
            firsts = np.flatnonzero(np.diff(groups, prepend=-1))
            unions = self._unions(sets, np.append(firsts, sets.size))
            result[groups[firsts]] = self._store(unions.indices, unions.indptr[1:])
        return result.reshape(shape)

    def union(self, *arrays: np.ndarray) -> np.ndarray:
        """Return the entrywise union of arrays that broadcast."""
        largest = functools.reduce(np.maximum, arrays)
        if all(np.all((sets == largest) | (sets == 0)) for sets in arrays):
            return np.asarray(largest)
        return self.over(np.stack(np.broadcast_arrays(*arrays)), [0])[0, ...]

    def over(self, sets: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        """Return the union along some axes, which are kept with a length of 1."""
        shape = [1 if axis in axes else length for axis, length in enumerate(sets.shape)]
        return self.grouped(sets, np.arange(math.prod(shape)).reshape(shape), shape)

    def total(self, *arrays: np.ndarray) -> np.ndarray:
        """Return the union of every entry of the arrays."""
        return self.over(np.concatenate([[0], *map(np.ravel, arrays)]), [0]).reshape(())

    def whole(self) -> np.ndarray:
        """Return the set of all unknowns."""
        return self.total(np.arange(self._n + 1))

    def matrix(self, sets: np.ndarray) -> scipy.sparse.csr_array:
        """Return a Boolean matrix with a row for each set."""
        return self._unions(sets, np.arange(sets.size + 1)).sorted_indices()

    def _unions(self, sets: np.ndarray, starts: np.ndarray) -> Any:
        """Return a Boolean matrix with a row for the union of each stretch of `sets`."""
        if not self.is_affordable(sets) or self._starts[self._count] > _MOST_STORED:
            raise ValueError(
                f"The Jacobian is too full for `sparse`: many values in `c` depend on up to "
                f"{self.sizes(sets).max()} unknowns. Leave `sparse` out, for a matrix-free solve."
            )
        members = self._members[: self._starts[self._count]]
        every = _boolean(members, self._starts[: self._count + 1], self._n)
        return _boolean(sets, starts, self._count) @ every

    def _store(self, members: np.ndarray, ends: np.ndarray) -> np.ndarray:
        first, used = self._count, self._starts[self._count]
        self._members = _written(self._members, used, members)
        self._starts = _written(self._starts, first + 1, used + ends)
        self._count += ends.size
        return np.arange(first, self._count)


def _boolean(members: np.ndarray, starts: np.ndarray, n: int) -> scipy.sparse.csr_array:
    indices = (array.astype(np.int32, copy=False) for array in (members, starts))
    return scipy.sparse.csr_array((np.ones(members.size, bool), *indices), (starts.size - 1, n))


def _distinct(numbers: np.ndarray) -> np.ndarray:
    """Like `np.unique`, whose hashing is much slower than a sort."""
    numbers = np.sort(numbers)
    is_new = np.ones(numbers.size, bool)
    is_new[1:] = numbers[1:] != numbers[:-1]
    return numbers[is_new]


def _written(buffer: np.ndarray, start: int, values: np.ndarray) -> np.ndarray:
    end = start + values.size
    if end > buffer.size:
        buffer, old = np.empty(2 * end, buffer.dtype), buffer
        buffer[:start] = old[:start]
    buffer[start:end] = values
    return buffer
