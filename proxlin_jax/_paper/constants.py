"""A method's constants and points, in the working precision."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._core.conversion import as_arrays
from .._core.trees import PyTree
from .._linearization.problem import Composite


def constant(value: Any, problem: Composite) -> jax.Array:
    """Return a method's constant in the working precision."""
    if jnp.ndim(value):
        raise ValueError(f"A method's constants must be scalars; got shape {jnp.shape(value)}.")
    return jnp.asarray(value, problem.x0.dtype)


def domain_point(name: str, point: PyTree, problem: Composite) -> jax.Array:
    """Return a user's point as a real vector, projected onto the domain of `g`."""
    point = as_arrays(point, name)
    got, expected = (jax.tree.map(jnp.shape, tree) for tree in (point, problem.x_layout.like()))
    if got != expected:
        raise ValueError(f"`{name}` must have the shape of `x0`, {expected}; got {got}.")
    x = problem.x_layout.flatten(point)
    return x if problem.g is None else problem.g.project(x)


def lipschitz_constants(
    problem: Composite, lipschitz: ArrayLike | None, beta: ArrayLike | None
) -> tuple[jax.Array, jax.Array]:
    """Return the Lipschitz constants `L` of `h` and `β` of the Jacobian of `c`.

    For a finite sum of `m` components, the user gives the constants of one component. By Lemma 7.1,
    those of the whole are then `L / √m` and `β √m`.
    """
    root = 1.0 if problem.components is None else problem.components.count**0.5  # Lemma 7.1
    whole = problem.h.lipschitz() if lipschitz is None else constant(lipschitz, problem) / root
    if whole is None:
        raise ValueError(
            "This method needs `lipschitz`, the Lipschitz constant `L` of `h`, and `h` does not "
            "supply one. Pass a bound that holds along the iterates."
        )
    return whole, constant(beta, problem) * root
