"""Estimating the norms of a linear map from its products."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from .._core.numerics import norm
from .._runtime.sharding import varying
from .jacobians import Jacobian

# Apply several probes at once under `vmap`, as long as they hold at most this many numbers in all.
_PROBE_MEMORY = 2**17
_MOST_DEVIATIONS = 5
# The chance that a bound on the operator norm is too low.
_RISK = 1e-6


def probe_norms(
    product: Callable[[jax.Array], jax.Array], like: jax.Array, key: jax.Array, probes: int
) -> jax.Array:
    """Estimate the norm of each row of a linear map from its products with random signs.

    Noisy estimates make a preconditioner that harms a problem which was well scaled. So shrink
    their logarithms toward the mean, by the fraction of their variance that sampling noise explains
    (James-Stein). Limit each change to `_MOST_DEVIATIONS` standard deviations of that noise (Efron
    and Morris, 1972).
    """
    size = max(like.size, jax.eval_shape(product, like).size)
    together = max(1, min(probes, _PROBE_MEMORY // size))

    rounds = -(-probes // together)
    assert rounds * together <= jnp.iinfo(jnp.uint32).bits
    words = jax.random.bits(key, (like.size,), jnp.uint32)  # Each bit serves one probe.

    def add(total: jax.Array, bits: jax.Array) -> tuple[jax.Array, None]:
        signs = 1 - 2 * (words >> bits[:, None] & 1).astype(like.dtype)
        images = jax.vmap(product)(varying(signs))
        return jnp.hypot(total, norm(images, axis=0) if together > 1 else images[0]), None

    start = varying(jnp.zeros(jax.eval_shape(product, like).shape, like.dtype))
    bits = jnp.arange(rounds * together, dtype=jnp.uint32).reshape(rounds, together)
    norms = jax.lax.scan(add, start, bits)[0] / bits.size**0.5
    present = norms != 0
    logs = jnp.log(jnp.where(present, norms, 1))
    mean, variance = jnp.mean(logs, where=present), jnp.var(logs, where=present)
    noise, most = 0.5 / probes, _MOST_DEVIATIONS * (0.5 / probes) ** 0.5
    pull = jnp.clip(jnp.minimum(1, noise / variance) * (mean - logs), -most, most)
    return jnp.where(present, jnp.exp(logs + pull), 0)


def norm_bound(jacobian: Jacobian, like: jax.Array, key: jax.Array) -> tuple[jax.Array, int]:
    """Bound the operator norm, and count the pairs of products that this takes.

    After `k` power iterations from a random vector in `n` dimensions, the estimate of `‖J‖²` is
    below half the truth with probability under `2 √n / 2ᵏ` (Kuczyński and Woźniakowski, 1992).
    """
    iterations = math.ceil(math.log2(2 * like.size**0.5 / _RISK))
    square, _ = optax.power_iteration(
        lambda u: jacobian.vjp(jacobian.jvp(u)),
        v0=jax.random.normal(key, like.shape, like.dtype),
        num_iters=iterations,
        error_tolerance=-1.0,
    )
    # The iteration gives NaN for a zero Jacobian.
    return jnp.sqrt(2 * jnp.nan_to_num(square)), iterations
