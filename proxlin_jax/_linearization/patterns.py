"""The pattern that the argument `sparse` stands for, with that of the Hessian."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._core import routing
from .._core.layout import Layout
from .._core.trees import PyTree
from .._linalg.pattern import Pattern, outliers
from .._runtime.cache import Cache
from .._tracing.detection.propagation import UNDETECTABLE, HiddenIndicesError, detect
from .._tracing.fingerprint import content
from .._tracing.jaxprs import can_trace
from .._tracing.program import is_traced_function
from .call import Call

_FINDINGS, _PATTERNS = Cache(24), Cache(8)


class _Subject:
    """`c` as a function of a vector `x` and of its `free` arrays, for detecting patterns.

    A pattern may depend on the values that `c` captures, and on the integers in its arguments. It
    must hold for any values of the other arrays, and of all traced ones, so those are free.
    """

    def __init__(self, c: Call, x0: PyTree) -> None:
        leaves, self._structure = jax.tree.flatten(c)
        fixed = [
            is_traced_function(part) or not jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)
            for part in jax.tree.leaves(c, is_leaf=is_traced_function)
            for leaf in jax.tree.leaves(part)
        ]
        self._known = {
            k: a for k, a in enumerate(leaves) if fixed[k] and not isinstance(a, jax.core.Tracer)
        }
        free = {k: jax.typeof(a) for k, a in enumerate(leaves) if k not in self._known}
        self._layout = Layout.of(jax.tree.map(jax.typeof, x0), np.dtype(jnp.result_type(float)))
        self.key = self._structure, self._layout, *free.items(), *map(content, self._known.values())
        self._x = self._layout.vector()
        self._free = {
            k: jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type)
            for k, a in free.items()
        }

    def _value(self, x: jax.Array, free: dict[int, Any]) -> jax.Array:
        leaves = [leaf for _, leaf in sorted((self._known | free).items())]
        y = jax.tree.unflatten(self._structure, leaves)(self._layout.unflatten(x))
        return Layout.of(y, self._layout.dtype).flatten(y)

    def _gradient(self, x: jax.Array, rest: tuple[jax.Array, dict[int, Any]]) -> jax.Array:
        return jnp.asarray(jax.vjp(lambda x: self._value(x, rest[1]), x)[1](rest[0])[0])

    def _with_dual(self) -> tuple[Any, Any]:
        return self._x, (jax.eval_shape(self._value, self._x, self._free), self._free)

    def shape(self) -> tuple[int, int]:
        x, (y, _) = self._with_dual()
        return y.size, x.size

    def has_gradient(self) -> bool:
        key = self.key, "gradient"
        return _FINDINGS.get(key, lambda: can_trace(self._gradient, *self._with_dual()))

    def jacobian(self) -> scipy.sparse.csr_array:
        return _FINDINGS.get(self.key, lambda: detect(self._value, self._x, self._free))

    def hessian(self) -> scipy.sparse.csr_array | bool:
        """Return the Hessian's pattern, True to use that of `Jᵀ J` instead, or False for none."""

        def detected() -> scipy.sparse.csr_array | bool:
            try:
                return detect(self._gradient, *self._with_dual())
            except HiddenIndicesError:
                # The pattern of `Jᵀ J` misses only the long rows' curvature. An incomplete Hessian
                # changes the steps, but not the solution.
                return True
            except UNDETECTABLE:
                return False  # It is too full, or `c` has no second derivative.

        return _FINDINGS.get((self.key, "Hessian"), detected)


def sparsity_of(c: Call, x0: PyTree) -> scipy.sparse.csr_array:
    """Detect the Jacobian's pattern."""
    return _Subject(c, x0).jacobian()


def pattern_of(c: Call, x0: PyTree, sparse: Any, *, linear: bool, objective: bool) -> Pattern:
    """Return the pattern. Equal patterns are the same object, so they share a compiled solve.

    `linear` says that `h` is linear in some entries of `c`. `objective` says that the first entry
    is the only such one, as in `minimize`. A user's pattern may then leave out that row.
    """
    subject, given = _Subject(c, x0), not isinstance(sparse, bool | np.bool_)
    matrix = _with_every_row(as_matrix(sparse), subject, objective) if given else subject.jacobian()
    long = outliers(np.diff(matrix.indptr))
    long[0] |= objective
    reversible = not long.any() or subject.has_gradient()
    hessian = reversible and (subject.hessian() if linear else not long.any())

    def make() -> Pattern:
        pattern = Pattern(matrix, long & reversible)
        if hessian is not False and (linear or pattern.width <= routing.MOST_IN_A_CURVED_ROW):
            entries = pattern.graph if hessian is True else hessian
            pattern.set_hessian(
                _symmetric(entries, matrix.shape[1] if linear else routing.MOST_HESSIAN_COLOURS)
            )
        return pattern

    return _PATTERNS.get((_key(matrix), _key(hessian), reversible, linear, objective), make)


def _key(matrix: scipy.sparse.csr_array | bool) -> Any:
    if isinstance(matrix, bool):
        return matrix
    return matrix.shape, content(matrix.indptr), content(matrix.indices)


def program_pattern(c: Call, x0: PyTree, sparse: Any) -> Pattern | None:
    """Return the pattern of `(f, eq, ineq)`.

    If `sparse` is None, return None unless a pattern can be detected and has few enough colours.
    """
    if sparse is not None:
        return pattern_of(c, x0, sparse, linear=True, objective=True)
    try:
        pattern = pattern_of(c, x0, True, linear=True, objective=True)
    except UNDETECTABLE:
        return None
    if pattern.hessian is None:
        return None
    colours = max(pattern.colour_count, pattern.hessian.colour_count)
    return pattern if colours <= routing.MOST_COLOURS_PER_UNKNOWN * pattern.shape[1] else None


def _with_every_row(
    matrix: scipy.sparse.csr_array, subject: _Subject, objective: bool
) -> scipy.sparse.csr_array:
    m, n = subject.shape()
    if objective and matrix.shape == (m - 1, n):
        return scipy.sparse.vstack([np.ones((1, n), bool), matrix], format="csr")
    if matrix.shape != (m, n):
        rows = "constraint" if objective else "real number of `c(x)`"
        raise ValueError(
            f"`sparse` must have shape {(m - objective, n)}, with a row for each {rows} "
            f"and a column for each real number of `x`; got {matrix.shape}."
        )
    return matrix


def _symmetric(matrix: scipy.sparse.csr_array, most_colours: int) -> Pattern | None:
    """Return a Hessian's pattern, with all of its diagonal, if that is affordable."""
    matrix = (matrix + matrix.T + scipy.sparse.eye_array(matrix.shape[0], dtype=bool)).tocsr()
    long = outliers(lengths := np.diff(matrix.indptr))
    if lengths[~long].max() > most_colours:
        return None
    try:
        pattern = Pattern(matrix, long)
    except ValueError:
        return None
    return pattern if pattern.colour_count <= most_colours else None


def as_matrix(pattern: Any) -> scipy.sparse.csr_array:
    """Return a pattern of any supported kind as a Boolean matrix. A stored zero is an entry."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(pattern)):
        raise TypeError("`sparse` must not be traced. Let the jitted function capture it.")
    if hasattr(pattern, "tocoo"):
        places = pattern.tocoo().coords
    elif hasattr(pattern, "cols"):
        places = pattern.rows, pattern.cols
    elif hasattr(pattern, "nse"):
        indices = np.asarray(pattern.indices)
        places = tuple(indices[np.all(indices < pattern.shape, axis=1)].T)
    elif np.ndim(pattern) == 2:
        places = np.nonzero(pattern := np.asarray(pattern))
    else:
        raise TypeError(
            "`sparse` must be True, False, or a matrix that marks the Jacobian's entries; got "
            f"{pattern!r}."
        )
    return scipy.sparse.csr_array((np.ones(len(places[0]), bool), places), pattern.shape)
