"""Counting the basic operations of a solve."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

_OPERATIONS = (
    "c",
    "jvp",
    "vjp",
    "prox_h",
    "prox_g",
    "hvp",
    "factorizations",
    "inner_steps",
    "samples",
)


def _count(name: str) -> Any:
    return property(lambda counts: counts._tally[..., _OPERATIONS.index(name)])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Counts:
    """The operations that a solve performed.

    Attributes:
        c: Evaluations of `c`, including the one that each linearisation makes.
        jvp: Products `∇c(x) v`. Forming a dense Jacobian takes one per column.
        vjp: Products `∇c(x)ᵀ w`.
        prox_h: Proximal maps or gradients of `h`.
        prox_g: Proximal maps or gradients of `g`.
        hvp: Products with the Hessian of `w·c(x)`.
        factorizations: Factorisations of a subproblem's matrix.
        inner_steps: Iterations of the subsolver.
        samples: Visits to single components of a `FiniteSum`. Each takes one evaluation, one `jvp`
            and one `vjp` of that component. The other counts are of passes over all components.
    """

    # One array, because every output of a compiled call adds to its overhead.
    _tally: jax.Array

    c, jvp, vjp, prox_h, prox_g, hvp, factorizations, inner_steps, samples = map(
        _count, _OPERATIONS
    )

    def __repr__(self) -> str:
        if not isinstance(self._tally, jax.Array | np.ndarray):
            return f"Counts({self._tally!r})"
        return f"Counts({', '.join(f'{name}={getattr(self, name)}' for name in _OPERATIONS)})"


def tally(times: ArrayLike = 1, /, **operations: int) -> jax.Array:
    """Return counts as one vector, which a loop can carry and add in a single operation."""
    vector = np.zeros(len(_OPERATIONS), int)
    for name, count in operations.items():
        vector[_OPERATIONS.index(name)] = count
    return jnp.asarray(times, int) * jnp.asarray(vector)
