"""Pytrees of options. Concrete values are checked on construction, and traced ones in a solve."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from .conversion import as_array, is_real
from .trees import PyTree, children


class Requirement(NamedTuple):
    """A condition on parameters. `holds` uses plain operators, so NumPy and JAX both run it.

    Attributes:
        ordered: Whether it compares the parameters, which must therefore be real.
    """

    message: str
    holds: Callable[..., Any]
    parameters: tuple[PyTree, ...]
    ordered: bool = False

    def results(self, convert: Callable[[Any], Any]) -> list[Any]:
        """Evaluate the condition on each leaf, with the parameters matched to one another."""
        if len(self.parameters) == 1:
            return [self.holds(convert(leaf)) for leaf in jax.tree.leaves(self.parameters)]
        return list(self._matched(self.parameters, convert))

    def _matched(self, parts: tuple[PyTree, ...], convert: Callable[[Any], Any]) -> Iterator[Any]:
        arrays = [part for part in parts if jax.tree_util.all_leaves([part])]
        if any(np.ndim(array) for array in arrays):
            parts = tuple(as_array(list(p)) if isinstance(p, list | tuple) else p for p in parts)
        nodes = [children(part)[0] for part in parts]
        if jax.tree_util.all_leaves(parts):
            values = [convert(part) for part in parts]
            try:
                np.broadcast_shapes(*(value.shape for value in values))
            except ValueError as error:
                raise ValueError(f"{self.message}, but their shapes do not match.") from error
            yield self.holds(*values)
            return
        count = max(map(len, nodes))
        if any(len(node) not in (1, count) for node in nodes):
            raise ValueError(f"{self.message}, but their structures do not match.")
        for group in zip(*(node * (count // len(node)) for node in nodes), strict=True):
            yield from self._matched(group, convert)


def positive(name: str, value: PyTree) -> Requirement:
    """Require finite entries above 0."""
    return Requirement(
        f"`{name}` must be positive and finite", lambda v: (v > 0) & (v < np.inf), (value,), True
    )


def nonnegative(name: str, value: PyTree) -> Requirement:
    """Require finite entries of at least 0."""
    return Requirement(
        f"`{name}` must be nonnegative and finite",
        lambda v: (v >= 0) & (v < np.inf),
        (value,),
        True,
    )


def check(owner: str, requirements: list[Requirement]) -> None:
    """Raise if a number that is not traced breaks a requirement."""
    for requirement in requirements:
        leaves = jax.tree.leaves(requirement.parameters)
        if requirement.ordered and not all(map(is_real, leaves)):
            got = " and ".join(map(repr, requirement.parameters))
            raise TypeError(f"{owner}: {requirement.message}, so it needs real numbers; got {got}.")
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            continue
        with jax.ensure_compile_time_eval():
            results = requirement.results(np.asarray)
        if not all(result.all() for result in results):
            got = " and ".join(str(parameter) for parameter in requirement.parameters)
            raise ValueError(f"{owner}: {requirement.message}; got {got}.")


class Record:
    """A pytree whose children are its attributes."""

    # Attributes that belong to the pytree's structure instead of its leaves.
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def __post_init__(self) -> None:
        check(type(self).__name__, self._requirements())

    def _requirements(self) -> list[Requirement]:
        """List the conditions on the record's own numbers. None meets every condition."""
        return []

    def _expect(self, name: str, kind: Any, example: str) -> None:
        """Raise unless an attribute is an instance of `kind`."""
        if not isinstance(value := getattr(self, name), kind):
            raise TypeError(f"{type(self).__name__}: `{name}` must be {example}; got {value!r}.")

    def _need(self, *names: str) -> None:
        """Raise unless these attributes were given."""
        for name in names:
            if getattr(self, name) is None:
                raise ValueError(
                    f"{type(self).__name__} needs the constant `{name}`. If you do not know it, "
                    "use `Accelerated()` or the default method, which need none."
                )

    def _flatten(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        fields = vars(self)
        names = tuple(name for name in fields if name not in self._static)
        keyed = [(jax.tree_util.GetAttrKey(name), fields[name]) for name in names]
        return keyed, (names, tuple((name, fields[name]) for name in self._static))

    @classmethod
    def _unflatten(cls, structure: tuple[Any, ...], values: Any) -> Self:
        # Transformations rebuild pytrees from placeholders, which `__init__` would reject.
        names, static = structure
        record = object.__new__(cls)
        vars(record).update(zip(names, values, strict=True), **dict(static))
        return record


def is_valid(tree: PyTree) -> jax.Array:
    """Tell whether every record in `tree`, at any depth, meets its requirements."""
    valid = jnp.asarray(True)
    for record in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Record)):
        if isinstance(record, Record):
            for requirement in record._requirements():
                for result in requirement.results(jnp.asarray):
                    valid &= jnp.all(result)
            valid &= is_valid(list(vars(record).values()))
    return valid
