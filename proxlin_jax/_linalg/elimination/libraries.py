"""Libraries that factorise any sparse symmetric matrix, given its upper triangle."""

import importlib
import importlib.util
import os
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import scipy.sparse


class Library(Protocol):
    """Keeps the factor of the last matrix. All matrices have the pattern of the first."""

    def update(self, upper: scipy.sparse.csc_matrix, *, check: bool) -> bool:
        """Factorise. Return False if that fails, or with `check` if the matrix is indefinite."""

    def solve(self, b: np.ndarray) -> Any:
        """Solve with the factor."""


class _Cholmod:
    """CHOLMOD, as CVXOPT ships it. With much fill, its supernodal method is by far the fastest."""

    def __init__(self, upper: scipy.sparse.csc_matrix) -> None:
        self._cvxopt, self._cholmod = map(importlib.import_module, ("cvxopt", "cvxopt.cholmod"))
        rows, columns = (self._cvxopt.matrix(k.astype(int)) for k in upper.tocoo().coords)
        self._upper = self._cvxopt.spmatrix(1.0, rows, columns, upper.shape)
        self._factor = self._cholmod.symbolic(self._upper, uplo="U")

    def update(self, upper: scipy.sparse.csc_matrix, *, check: bool) -> bool:
        self._upper.V = self._cvxopt.matrix(upper.data)
        try:
            self._cholmod.numeric(self._upper, self._factor)
        except ArithmeticError:
            return False
        try:
            self._cholmod.diag(self._factor)
        except ValueError:
            return self._has_positive_pivots()
        return True

    def _has_positive_pivots(self) -> bool:
        """Check `D`. CVXOPT's global options may ask for `L D Lᵀ`, which can be indefinite."""
        inverses = self._cvxopt.matrix(1.0, (self._upper.size[0], 1))
        self._cholmod.solve(self._factor, inverses, sys=6)  # This solves with `D`.
        return _are_positive(np.asarray(inverses))

    def solve(self, b: np.ndarray) -> Any:
        x = self._cvxopt.matrix(b)
        self._cholmod.solve(self._factor, x)
        return np.asarray(x).ravel()


class _Qdldl:
    """QDLDL, a simple `L D Lᵀ` factorisation without supernodes."""

    def __init__(self, upper: scipy.sparse.csc_matrix) -> None:
        self._solver = importlib.import_module("qdldl").Solver(upper, upper=True)

    def update(self, upper: scipy.sparse.csc_matrix, *, check: bool) -> bool:
        self._solver.update(upper, upper=True)
        if check:
            return _are_positive(self._solver.factors()[1])
        # At a zero pivot `update` stops with no error. Reading the pivots takes as long as
        # factorising, so that is done only if a trial solve is poor.
        return self._solves_well(upper) or _are_positive(np.abs(self._solver.factors()[1]))

    def _solves_well(self, upper: scipy.sparse.csc_matrix) -> bool:
        diagonal = upper.diagonal()
        scale = np.sqrt(np.abs(diagonal))
        x = self.solve(b := scale * np.cos(np.arange(scale.size)))
        return bool(np.all(np.abs(upper @ x + x @ upper - diagonal * x - b) < 1e-4 * scale))

    def solve(self, b: np.ndarray) -> Any:
        return self._solver.solve(b)


class _SuperLU:
    """SciPy's LU factorisation without pivoting. It is the slowest, but always installed."""

    def __init__(self, upper: scipy.sparse.csc_matrix) -> None:
        self._factor: Any = None

    def update(self, upper: scipy.sparse.csc_matrix, *, check: bool) -> bool:
        whole = (upper + scipy.sparse.triu(upper, 1).T).tocsc()
        try:
            self._factor = scipy.sparse.linalg.splu(
                whole, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )
        except RuntimeError:
            return False
        return not check or bool(np.all(self._factor.U.diagonal() > 0))

    def solve(self, b: np.ndarray) -> Any:
        return self._factor.solve(b)


_LIBRARIES: dict[str, Callable[[Any], Library]] = {
    "cvxopt": _Cholmod,
    "qdldl": _Qdldl,
    "scipy": _SuperLU,
}


def _are_positive(pivots: np.ndarray) -> bool:
    return bool(np.all((pivots > 0) & (pivots < np.inf)))


def best_library(upper: scipy.sparse.csc_matrix) -> Library:
    """Return the one that `PROXLIN_SPARSE_LIBRARY` names, or else the fastest that is installed."""
    installed = (name for name in _LIBRARIES if importlib.util.find_spec(name))
    name = os.environ.get("PROXLIN_SPARSE_LIBRARY") or next(installed)
    if name not in _LIBRARIES or not importlib.util.find_spec(name):
        raise ValueError(
            f"PROXLIN_SPARSE_LIBRARY is {name!r}. It must name an installed library, which here "
            f"means one of {list(installed)}."
        )
    return _LIBRARIES[name](upper)
