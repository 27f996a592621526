"""A different convex function for each part of a pytree."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ..._core.trees import PyTree, broadcast
from ..base import Builtin, is_function
from ..catalogue.losses import Linear
from ..custom import adapt, has_prox
from ..plq import PLQ, concatenate


@dataclasses.dataclass(frozen=True, eq=False)
class Blocks(Builtin):
    """The sum of one function per subtree, given as a pytree of functions.

    None stands for the zero function. `solve` also takes the bare pytree as `h` or `g`.

    >>> import proxlin_jax as pl
    >>> f = pl.Blocks({"fit": pl.SquaredL2(), "sparse": pl.L1Norm(), "free": None})
    >>> float(f({"fit": 2.0, "sparse": -1.0, "free": 7.0}))
    3.0
    """

    functions: PyTree

    def __post_init__(self) -> None:
        vars(self)["functions"] = jax.tree.map(
            lambda part: Zero() if part is None else adapt(part, "functions"),
            self.functions,
            is_leaf=lambda part: part is None or has_prox(part),
        )

    @property
    def _parts(self) -> list[Builtin]:
        return jax.tree.leaves(self.functions, is_leaf=is_function)

    @property
    def _is_set(self) -> bool:
        return all(part._is_set for part in self._parts)

    @property
    def _has_domain(self) -> bool:
        return any(part._has_domain for part in self._parts)

    @property
    def _is_entrywise(self) -> bool:
        return all(part._is_entrywise for part in self._parts)

    @property
    def _is_quadratic(self) -> bool:
        return all(part._is_quadratic for part in self._parts)

    @property
    def _is_square(self) -> bool:
        return all(part._is_square for part in self._parts)

    @property
    def _is_coercive(self) -> bool:
        return all(part._is_coercive for part in self._parts)

    @property
    def _is_polyhedral(self) -> bool:
        return all(part._is_polyhedral for part in self._parts)

    @property
    def _has_linear_part(self) -> bool:
        return any(part._has_linear_part for part in self._parts)

    @property
    def _structure(self) -> Any:
        return jax.tree.structure(self.functions, is_leaf=is_function)

    def _subtrees(self, tree: PyTree) -> list[PyTree]:
        try:
            return self._structure.flatten_up_to(tree)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"Blocks: `functions` has structure {self._structure}, which does not match its "
                f"argument, {jax.tree.structure(tree)}. Use the same containers and keys in both."
            ) from error

    def _each(self, method: str, *trees: PyTree, t: PyTree = None) -> list[Any]:
        """Call a method of each part on its subtrees, and on its share of the steps `t`."""
        columns = [self._subtrees(tree) for tree in trees]
        if t is not None:
            shared = jax.tree_util.all_leaves([t])
            columns.append([t] * len(self._parts) if shared else self._subtrees(t))
        rows = zip(self._parts, *columns, strict=True)
        return [getattr(part, method)(*arguments) for part, *arguments in rows]

    def _value(self, y: PyTree) -> jax.Array:
        return jnp.sum(jnp.stack(self._each("_value", y)))

    def _prox(self, y: PyTree, t: PyTree) -> PyTree:
        return self._structure.unflatten(self._each("_prox", y, t=t))

    def _steps(self, t: PyTree, merge: Callable[[jax.Array], jax.Array]) -> PyTree:
        pairs = zip(self._parts, self._subtrees(t), strict=True)
        return self._structure.unflatten(part._steps(steps, merge) for part, steps in pairs)

    def _weights(self, y: PyTree) -> PyTree:
        return self._structure.unflatten(self._each("_weights", y))

    def _project(self, y: PyTree) -> PyTree:
        return self._structure.unflatten(self._each("_project", y))

    def _change(self, y: PyTree, step: PyTree, moved: PyTree) -> jax.Array:
        return jnp.sum(jnp.stack(self._each("_change", y, step, moved)))

    def _moreau(self, y: PyTree, shift: PyTree, t: PyTree) -> tuple[PyTree, PyTree]:
        points, slopes = zip(*self._each("_moreau", y, shift, t=t), strict=True)
        return self._structure.unflatten(points), self._structure.unflatten(slopes)

    def _smoothness(self, y: PyTree) -> PyTree | None:
        bounds = self._each("_smoothness", y)
        if any(bound is None for bound in bounds):
            return None
        return broadcast(self._structure.unflatten(bounds), y, "smoothness")

    def _lipschitz(self, y: PyTree) -> jax.Array | None:
        constants = self._each("_lipschitz", y)
        return None if any(c is None for c in constants) else jnp.linalg.norm(jnp.stack(constants))

    def _gradient(self, y: PyTree) -> PyTree:
        return self._structure.unflatten(self._each("_gradient", y))

    def _plq(self, y: PyTree) -> PLQ | None:
        parts = self._each("_plq", y)
        return None if any(part is None for part in parts) else concatenate(parts)


class Zero(Linear):
    """The zero function, which is also the set of all points."""

    _is_set = True
    _has_domain = False
    _is_square = True
    _has_linear_part = False

    def __init__(self) -> None:
        super().__init__(0.0)


def as_function(value: Any, name: str) -> Builtin:
    """Convert a built-in function, a user's function, or a pytree of either to one `Builtin`."""
    single = has_prox(value) or not any(map(has_prox, jax.tree.leaves(value, is_leaf=has_prox)))
    return adapt(value, name) if single else Blocks(value)
