"""The route that a solve takes, on each side of each threshold, as its log shows."""

import logging

import jax.numpy as jnp
import numpy as np
import pytest

import proxlin_jax as pl


class Logged(Exception):
    """Ends a call once it has logged its plan, so that no solve is compiled."""


class Stop(logging.Handler):
    def emit(self, record):
        raise Logged(record.getMessage())


def plan(entry, *arguments, **options):
    log, handler = logging.getLogger("proxlin_jax"), Stop()
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    try:
        with pytest.raises(Logged) as logged:
            entry(*arguments, **options)
    finally:
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)
    return dict(line.split(maxsplit=1) for line in str(logged.value).splitlines()[1:])


def dense(m, n, **options):
    return plan(pl.least_squares, lambda x: jnp.full(m, jnp.sum(x**2)), np.ones(n), **options)


def graph(rows, **options):
    """Return the plan for one residual on each row of unknowns."""
    start = np.ones(rows.max() + 1)
    return plan(pl.least_squares, lambda x: jnp.sin(x[rows].sum(1)), start, sparse=True, **options)


def chain(width, length):
    return np.arange(length)[:, None] + np.arange(width)


def test_products_start_from_100_unknowns():
    assert dense(200, 99)["subsolver"].startswith("the normal equations")
    assert dense(200, 100)["subsolver"] == "ConjugateGradient, then if that is slow Direct"


def test_a_large_jacobian_is_never_formed():
    assert dense(2**17 - 128, 128)["factorisation"] == "dense"
    assert dense(2**17 - 127, 128)["factorisation"].startswith("none")


def test_with_few_unknowns_it_may_be_larger():
    assert dense(2**22 - 64, 64)["factorisation"] == "dense"
    assert dense(2**22 - 63, 64)["factorisation"].startswith("none")


def test_the_active_set_takes_16_unknowns():
    assert dense(50, 16, loss="l1")["subsolver"] == "ActiveSet"
    assert dense(50, 17, loss="l1")["subsolver"] == "InteriorPoint"
    assert dense(50, 16, loss="linf")["subsolver"] == "InteriorPoint"


@pytest.mark.parametrize(
    ("unknowns", "equations", "barrier"),
    [(31, 16, False), (32, 16, True), (32, 15, False), (99, 1, False), (100, 1, True)],
)
def test_the_barrier_starts_large_programs(unknowns, equations, barrier):
    found = plan(pl.minimize, lambda x: x @ x, np.ones(unknowns), eq=lambda x: x[:equations] - 1)
    assert found["method"].startswith("a barrier") == barrier
    assert ("apart" in found["compiled"]) != barrier


def test_a_dear_hessian_is_a_last_resort():
    assert dense(2**11, 8)["curvature"] == "the Hessian"
    assert dense(2**11 + 1, 8)["curvature"] == "the Hessian, as a last resort"


def test_a_sparse_hessian_needs_short_rows():
    assert graph(chain(10, 2000))["curvature"] == "the Hessian"
    assert graph(chain(11, 2000))["curvature"] == "by Hessian-vector products"


def test_a_sparse_hessian_needs_few_colours():
    def clique(size):
        return graph(np.stack(np.triu_indices(size, 1), axis=1))["curvature"]

    assert clique(24) == "the Hessian"
    assert clique(25) != "the Hessian"


def test_cyclic_reduction_takes_a_band_of_32():
    assert graph(chain(33, 3200))["factorisation"].startswith("cyclic reduction")
    assert not graph(chain(34, 3300))["factorisation"].startswith("cyclic reduction")


def star(block, count, shared, links):
    """Join each of `count` blocks to `links` of the shared unknowns, chosen at random."""
    rng = np.random.default_rng(0)
    chosen = np.arange(count * links) % shared
    blocks = shared + np.arange(count * block).reshape(count, block)
    rows = np.column_stack([np.repeat(blocks, links, axis=0), rng.permutation(chosen)])
    return graph(rows)["factorisation"].startswith("Schur")


def test_the_schur_complement_eliminates_blocks_of_16(monkeypatch):
    monkeypatch.setattr("proxlin_jax._core.routing.LARGEST_NETWORK", 0)
    assert star(16, 500, 60, 3)
    assert not star(17, 500, 60, 3)


def test_a_complement_is_small_or_else_dense():
    assert star(1, 1000, 256, 2)
    assert not star(1, 1000, 257, 2)
    assert star(1, 12_000, 257, 2)


def test_a_complement_has_a_largest_order(monkeypatch):
    # A dense one of the real order would take gigabytes.
    monkeypatch.setattr("proxlin_jax._core.routing.LARGEST_COMPLEMENT", 200)
    assert star(1, 5000, 200, 2)
    assert not star(1, 5000, 201, 2)


def stays_on_the_device(loops, size=3000):
    """Link each unknown to an earlier one, and close some loops. Each loop adds to the fill."""
    rng = np.random.default_rng(0)
    links = [[k, rng.integers(k)] for k in range(1, size)]
    links += [rng.choice(size, 2, replace=False) for _ in range(loops)]
    return graph(np.array(links))["factorisation"] == "sparse Cholesky, on the device"


def test_a_network_stays_on_the_device_until_the_host_is_quicker():
    assert stays_on_the_device(300)
    assert not stays_on_the_device(1000)


def test_a_network_has_a_greatest_cost(monkeypatch):
    monkeypatch.setattr("proxlin_jax._core.routing.LARGEST_NETWORK", 1e5)
    assert not stays_on_the_device(301)


def test_a_small_model_is_compiled_apart_and_padded():
    assert dense(3000, 32)["compiled"].endswith("takes 4000 entries")
    assert dense(3000, 33)["compiled"].endswith("takes 3000 entries")
    assert dense(2**15, 64)["compiled"].startswith("the model apart")
    assert dense(2**15 + 1, 64)["compiled"] == "as one program"


def test_every_kind_of_call_has_a_plan():
    class Mine(pl.Method):
        def step(self, problem, state, **options):
            return state

    fit = plan(pl.curve_fit, lambda t, a, b: a + b * t, np.arange(5.0), np.ones(5))
    assert fit["size"] == "2 unknowns, 5 entries of c"
    turned = plan(pl.least_squares, lambda n: n.vector, pl.UnitVector([1, 0, 0]))
    assert turned["size"] == "2 unknowns, 3 entries of c"
    assert dense(3, 2, method=pl.ProxLinear(1.0))["method"] == "ProxLinear"
    assert dense(3, 2, method=Mine())["method"] == "Mine"


def test_a_found_pattern_needs_few_colours():
    def factorisation(width):
        def eq(x):
            return x.reshape(-1, width).sum(1) - 1

        return plan(pl.minimize, lambda x: x @ x, np.ones(120), eq=eq)["factorisation"]

    assert factorisation(30) != "dense"
    assert factorisation(40) == "dense"
