"""The functions `h_i` of a finite sum, and their mean."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ..._core.conversion import is_number_list
from ..._core.numerics import norm
from ..._core.trees import PyTree, broadcast
from ..base import Builtin
from .rules import Scaled


@dataclasses.dataclass(frozen=True, eq=False)
class ComponentSum(Builtin):
    """`Σ h_i(y_i)` over the leading axis of `y`.

    Attributes:
        indexed: The positions, among the leaves of `function`, of the parameters that have one
            entry for each component.
    """

    function: Builtin
    indexed: frozenset[int]

    _static = ("indexed",)

    @classmethod
    def of(cls, function: Builtin, y: PyTree) -> Self:
        """Work out which parameters of `function` are per component, for outputs shaped like `y`.

        A parameter is shared if it broadcasts to the output of one component. Otherwise its leading
        axis runs over the components.
        """
        one = one_component(y)
        lengths = map(_length, jax.tree.leaves(function, is_leaf=_is_number_list))
        indexed = frozenset(k for k, length in enumerate(lengths) if length in (1, _count(y)))
        if not indexed or _fits(function, one):
            return cls(function, frozenset())
        for k in sorted(indexed):
            if _fits(cls(function, indexed - {k}).component(0), one):
                indexed -= {k}
        return cls(function, indexed)

    def component(self, i: ArrayLike) -> Builtin:
        """Return `h_i`."""
        leaves, structure = jax.tree.flatten(self.function, is_leaf=_is_number_list)
        for k in self.indexed:
            leaves[k] = jnp.asarray(leaves[k])[i if len(leaves[k]) > 1 else 0]
        return jax.tree.unflatten(structure, leaves)

    def _each(self, rule: Callable[[Builtin, PyTree], Any], y: PyTree) -> Any:
        """Stack `rule(h_i, y_i)` over the components."""
        return jax.vmap(lambda i, y: rule(self.component(i), y))(jnp.arange(_count(y)), y)

    def _value(self, y: PyTree) -> jax.Array:
        return jnp.sum(self._each(lambda h, y: h(y), y))

    def _prox(self, y: PyTree, t: PyTree) -> PyTree:
        return self._each(lambda h, y: h.prox(y, t), y)

    def _smoothness(self, y: PyTree) -> PyTree | None:
        def bound(h: Builtin, y: PyTree) -> PyTree | None:
            smoothness = h._smoothness(y)
            return None if smoothness is None else broadcast(smoothness, y, "smoothness")

        return self._each(bound, y)

    def _gradient(self, y: PyTree) -> PyTree:
        return self._each(lambda h, y: h._gradient(y), y)

    def _lipschitz(self, y: PyTree) -> jax.Array | None:
        constants = self._each(lambda h, y: h._lipschitz(y), y)
        return None if constants is None else norm(constants)


def average(function: Builtin, y: PyTree) -> Builtin:
    """Return `(1/m) Σ h_i`, for the outputs of `m` components stacked like `y`."""
    # If an entrywise function broadcasts over the stacked outputs, use it directly. That keeps the
    # structure, such as `_plq`, which `ComponentSum` does not declare.
    total = ComponentSum.of(function, y)
    broadcasts = function._is_entrywise and (not total.indexed or _fits(function, y))
    return Scaled(function if broadcasts else total, 1 / _count(y))


def one_component(y: PyTree) -> PyTree:
    """Return the shapes and dtypes of one component's output."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), y)


def _count(y: PyTree) -> int:
    return jax.tree.leaves(y)[0].shape[0]


def _is_number_list(node: Any) -> bool:
    """Tell whether `node` is a list or tuple that may stand for one array."""
    return is_number_list(node, list | tuple)


def _length(parameter: Any) -> int | None:
    return len(parameter) if _is_number_list(parameter) or jnp.ndim(parameter) else None


def _fits(function: Builtin, y: PyTree) -> bool:
    """Tell whether the function's parameters suit an argument shaped like `y`."""
    try:
        jax.eval_shape(lambda y: (function(y), function.prox(y, 1.0)), y)
    except (TypeError, ValueError):
        return False
    return True
