"""Counting the basic operations of a solve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Counts(NamedTuple):
    """The operations that a solve performed.

    Attributes:
        c: Evaluations of `c`, including the one that each linearisation makes.
        jvp: Products `∇c(x) v`. Forming a dense Jacobian takes one per column.
        vjp: Products `∇c(x)ᵀ w`.
        prox_h: Proximal maps or gradients of `h`.
        prox_g: Proximal maps or gradients of `g`.
        hvp: Products with the Hessian of `w·c(x)`.
        factorizations: Matrix factorisations.
        inner_steps: Iterations of the subsolver.
    """

    c: jax.Array
    jvp: jax.Array
    vjp: jax.Array
    prox_h: jax.Array
    prox_g: jax.Array
    hvp: jax.Array
    factorizations: jax.Array
    inner_steps: jax.Array


def tally(**operations: int) -> jax.Array:
    """Return counts as one vector, which a loop can carry and add in a single operation."""
    vector = np.zeros(len(Counts._fields), int)
    for name, count in operations.items():
        vector[Counts._fields.index(name)] = count
    return jnp.asarray(vector)
