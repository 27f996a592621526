"""Sparse factorisations, against NumPy's dense solve."""

import itertools

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from proxlin_jax._linalg.curvature import Curvature
from proxlin_jax._linalg.dense import Factor
from proxlin_jax._linalg.elimination import libraries
from proxlin_jax._linalg.pattern import Pattern, outliers
from proxlin_jax._linalg.sparse import Sparse
from proxlin_jax._linalg.sparse_factor import elimination_for, of_sparse


def chain(length, width, border=0):
    return [
        [*range(border), *range(border + k * width, border + (k + 2) * width)]
        for k in range(length - 1)
    ]


def sightings(rng):
    points = np.split(np.arange(60, 200), np.arange(2, 140, 3))
    seen = [
        [*range(5 * c, 5 * c + 5), *p] for p in points for c in rng.choice(12, 3, replace=False)
    ]
    return [row for row in seen for _ in range(2)]


def grid(side):
    cells = itertools.product(range(side - 1), repeat=2)
    return [[i * side + j, i * side + j + 1, (i + 1) * side + j] for i, j in cells]


def network(rng, size=900):
    """Link each node to an earlier one, and close a few loops."""
    links = [[k, rng.integers(k)] for k in range(1, size)]
    return links + [rng.choice(size, 2, replace=False) for _ in range(size // 10)]


def network_with_hubs(rng):
    """Give the network rows of very different lengths, a sum of all, and a part of its own."""
    hubs = [rng.choice(60, 12, replace=False) for _ in range(40)]
    return [*network(rng), *hubs, range(900), [900, 901], [902]]


STRUCTURES = {
    "chain": ("Band", lambda _: chain(257, 2)),
    "ring": ("Band", lambda _: [*chain(301, 1), [0, 300]]),
    "chain with parameters": ("Band", lambda _: chain(150, 3, border=2)),
    "chain with a sum": ("Band", lambda _: [*chain(200, 2), range(400), range(0, 400, 2)]),
    "sightings": ("Schur", sightings),
    "shared parameters": ("Schur", lambda _: [[0, 1, 2 * k, 2 * k + 1] for k in range(1, 99)]),
    "diagonal": ("Schur", lambda _: [[k] for k in range(30)]),
    "network": ("Network", network),
    "network with hubs": ("Network", network_with_hubs),
    "grid": ("OnHost", lambda _: grid(40)),
}


def check(name):
    rng, (kind, make) = np.random.default_rng(0), STRUCTURES[name]
    rows = make(rng)
    dense = np.zeros((len(rows), max(map(max, rows)) + 1))
    for row, columns in zip(dense, rows, strict=True):
        row[list(columns)] = rng.normal(size=len(columns))
    dense = dense[:, rng.permutation(dense.shape[1])]
    (m, n), matrix = dense.shape, scipy.sparse.csr_array(dense != 0)
    pattern = Pattern(matrix, outliers(np.diff(matrix.indptr)))
    pattern.set_hessian(Pattern(pattern.graph, outliers(np.diff(pattern.graph.indptr))))
    assert type(elimination_for(pattern, np.dtype(float), stiff=True)).__name__ == kind
    weights, diagonal, b = rng.uniform(0.1, 9, m), rng.uniform(1, 2, n), rng.normal(size=n)
    hessian = rng.normal(size=(n, n)) * pattern.graph.toarray() / 100
    hessian += hessian.T
    products = np.eye(pattern.colour_count)[:, pattern.colours] @ dense.T

    @jax.jit
    def solve(hessian):
        jacobian = Sparse(pattern.packed(products), dense[pattern.long], pattern)
        curvature = Curvature(hessian[pattern.hessian.places], np.True_, pattern.hessian)
        factor = of_sparse(jacobian, weights, diagonal, curvature, stiff=True)
        return factor.solve(b), factor.added

    whole = dense.T * weights @ dense + np.diag(diagonal) + hessian
    assert_allclose(solve(hessian)[0], np.linalg.solve(whole, b), atol=1e-10)
    modified = 0
    for k in rng.choice(n, 5):
        spoilt = hessian.copy()
        spoilt[k, k] = -1e4
        x, added = solve(spoilt)
        if kind == "Band" and np.isfinite(x).all():
            # The pivot has changed its sign, so only that unknown's equation is modified.
            assert_allclose(np.delete(whole @ x - b, k), 0, atol=1e-9)
            assert x @ b > 0
            assert_allclose((whole - hessian + spoilt) @ x + added * x, b, atol=1e-9)
            modified += 1
        else:
            assert np.isnan(x).any()
    assert modified or kind != "Band"


@pytest.mark.parametrize("name", STRUCTURES)
def test_each_structure_is_found_and_solved_and_shows_or_mends_indefiniteness(name):
    check(name)


@pytest.mark.parametrize("library", libraries._LIBRARIES)
def test_each_library(library, monkeypatch):
    pytest.importorskip(library)
    monkeypatch.setenv("PROXLIN_SPARSE_LIBRARY", library)
    assert type(libraries.best_library(upper(1))) is libraries._LIBRARIES[library]
    check("grid")


def upper(corner):
    return scipy.sparse.csc_matrix([[1.0, corner / 2], [0, 1]])


@pytest.mark.parametrize(
    ("library", "supernodal"),
    [("cvxopt", 0), ("cvxopt", 1), ("cvxopt", 2), ("qdldl", None), ("scipy", None)],
)
def test_a_library_reports_an_indefinite_or_singular_matrix(library, supernodal, monkeypatch):
    pytest.importorskip(library)
    if supernodal is not None:
        monkeypatch.setitem(pytest.importorskip("cvxopt.cholmod").options, "supernodal", supernodal)
    factor = libraries._LIBRARIES[library](upper(1))
    assert not factor.update(upper(4), check=True)
    assert not factor.update(upper(2), check=False)
    for wanted in (True, False):
        assert factor.update(upper(1), check=wanted)
        assert_allclose(factor.solve(np.array([2.0, 2.5])), [1, 2])


def test_an_unknown_library_is_named(monkeypatch):
    monkeypatch.setenv("PROXLIN_SPARSE_LIBRARY", "fastest")
    with pytest.raises(ValueError, match=r"'fastest'.*scipy"):
        libraries.best_library(upper(1))


@pytest.mark.parametrize("condition", [10, 1e7])
def test_a_tall_dense_factor_keeps_its_digits(condition):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(k, 4)))[0] for k in (5000, 4))
    matrix = left * np.geomspace(1, 1 / condition, 4) @ right
    inverse = jax.jit(Factor.of)(matrix.T, np.full(4, 1e-30)).inverse
    assert_allclose(np.linalg.svd(matrix @ inverse.T, compute_uv=False), 1, rtol=1e-7)
