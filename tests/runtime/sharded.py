"""A program that compares sharded solves with those of one device, for `test_devices` to start.

With no arguments it uses four devices. With a port and an index it is one of two processes.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import proxlin_jax as pl

T = np.linspace(0, 3, 24)
YS = 2 * np.exp(-0.7 * T) + 0.1 * np.random.default_rng(0).normal(size=(8, 24))
SPLIT = PartitionSpec("devices")


def decay(x, t, y):
    return x[0] * jnp.exp(-x[1] * t) - y


def fit(y, t=T, loss="linear"):
    return pl.least_squares(decay, np.ones(2), args=(t, y), loss=loss).x


def check(sharded, expected):
    assert_allclose(process_allgather(sharded, tiled=True), expected, rtol=1e-8, atol=1e-12)


def spread(array, kind):
    mesh = jax.make_mesh((jax.device_count(),), ("devices",), (kind,))
    return jax.make_array_from_callback(array.shape, NamedSharding(mesh, SPLIT), array.__getitem__)


def on_any_hosts(expected):
    ys = spread(YS, AxisType.Explicit)
    results = pl.batch(fit)(ys)
    assert len(results.sharding.device_set) == jax.device_count()
    check(results, expected)
    check(fit(spread(YS[0], AxisType.Auto), spread(T, AxisType.Auto)), expected[0])


def on_another_device():
    device = jax.devices()[1]
    start = jax.device_put({"a": 1.0, "b": 1.0}, device)
    solution = pl.least_squares(lambda x: decay([x["a"], x["b"]], T, YS[0]), start)
    named = pl.curve_fit(lambda t, a, b: decay([a, b], t, 0), T, YS[0], start)
    assert all(leaf.devices() == {device} for leaf in jax.tree.leaves((solution, named)))


def on_one_host(expected):
    on_another_device()
    check(pl.batch(fit)(YS[:7]), expected[:7])
    ys = spread(YS, AxisType.Auto)
    by_hand = jax.shard_map(jax.vmap(fit), mesh=ys.sharding.mesh, in_specs=SPLIT, out_specs=SPLIT)
    check(jax.jit(by_hand)(ys), expected)
    check(fit(spread(YS[0], AxisType.Explicit), loss="l1"), fit(YS[0], loss="l1"))
    ticks = spread(np.arange(24, dtype=np.uint8), AxisType.Explicit)
    check(pl.least_squares(lambda x, k: (x - 2) * (k + 1), 1.0, args=(ticks,)).x, 2)

    def squares(k):
        return pl.Problem(lambda x, k: x * k**2, 1.0, pl.SquaredL2(), args=(k,)).c(1.0)

    each = jax.shard_map(squares, mesh=ys.sharding.mesh, in_specs=SPLIT, out_specs=SPLIT)
    check(jax.jit(each)(np.arange(24, dtype=np.uint8)), np.arange(24) ** 2)
    problem = pl.Problem(decay, np.ones(2), pl.SquaredL2(), args=(T, YS[0]))

    def first_value(y):
        return y + pl.ProxLinear(0.1).init(problem).value

    inside = jax.shard_map(first_value, mesh=ys.sharding.mesh, in_specs=SPLIT, out_specs=SPLIT)
    check(jax.jit(inside)(ys), YS + np.sum((np.exp(-T) - YS[0]) ** 2) / 2)
    slopes = [jax.jit(jax.grad(lambda ys, f=f: f(fit)(ys).sum())) for f in (pl.batch, jax.vmap)]
    check(slopes[0](ys), slopes[1](YS))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 4)
    if sys.argv[1:]:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(sys.argv[2]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    alone = np.asarray(jax.vmap(fit)(YS))
    on_any_hosts(alone)
    if not sys.argv[1:]:
        on_one_host(alone)
    print("All answers agree.")
