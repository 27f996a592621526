"""A problem as the user states it, and as the methods see it."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from .._core.layout import Layout
from .._core.packing import Packed
from .._core.records import is_valid
from .._core.rerolling import rerolled
from .._core.trees import ARRAY_TYPES, PyTree, as_arrays, as_inexact, real_dtype
from .._functions.average import average
from .._functions.blocks import as_function
from .._functions.custom import has_prox
from .._functions.term import Term
from .._linearization.finite_sum import Components, FiniteSum
from .._linearization.smooth_map import SmoothMap


@dataclasses.dataclass(frozen=True, eq=False)
class Composite:
    """The problem `g(x) + h(c(x))` on real vectors.

    Attributes:
        x0: The start, which may lie outside the domain of `g`.
        valid: Whether the parameters of `h` and `g` are in range.
        x_layout: Restores the user's `x` from a vector.
        components: The terms of a finite sum.
    """

    c: SmoothMap
    h: Term
    g: Term | None
    x0: jax.Array
    valid: jax.Array
    x_layout: Layout
    components: Components | None

    def requiring(self, condition: jax.Array) -> "Composite":
        """Return the problem, made invalid unless `condition` holds."""
        return dataclasses.replace(self, valid=self.valid & condition)

    def start(self) -> jax.Array:
        """Return the point of the domain nearest to `x0`."""
        return self.x0 if self.g is None else self.g.project(self.x0)

    def g_change(self, x: jax.Array, z: jax.Array) -> jax.Array:
        """Return `g(z) − g(x)` for two points of the domain."""
        return jnp.zeros((), x.dtype) if self.g is None else self.g.change_inside(x, z)

    def value(self, x: jax.Array, c: jax.Array) -> jax.Array:
        """Return the objective at a point of the domain, given `c(x)`."""
        return self.h.value(c) + (0 if self.g is None else self.g.value_inside(x))


@jax.tree_util.register_pytree_node_class
class Problem:
    """The problem `min g(x) + h(c(x, *args))` from the start `x0`, as a pytree.

    The arguments are those of `solve`. A method's `init` and `step` take it.
    """

    def __init__(
        self,
        c: Callable[..., PyTree],
        x0: PyTree,
        h: Any,
        g: Any = None,
        *,
        args: tuple[Any, ...] = (),
    ) -> None:
        check_call("c", c, args)
        self._x0 = _numbers(x0)
        self._h = as_function(h, "h")
        self._g = None if g is None else as_function(g, "g")
        if self._h._has_domain:
            raise ValueError(
                "`h` must be finite everywhere, but it contains a set. To constrain `x`, pass the "
                "set as `g`. To constrain `c(x)`, use a multiple of `Distance(set)` in `h`."
            )
        self._c = Packed.of((c, as_arrays(tuple(args))))

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        """Return the parts that hold numbers."""
        return (self._c, self._x0, self._h, self._g), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple[Any, ...]) -> Self:
        """Rebuild a problem without checking it again."""
        problem = object.__new__(cls)
        problem._c, problem._x0, problem._h, problem._g = parts
        return problem

    def _composite(self) -> Composite:
        """Trace `c`, and flatten the problem in the lowest precision among `x` and `c(x)`."""
        (c, args), h = self._c.unpack(), self._h
        x0 = as_inexact(self._x0)
        # The inner `jit` traces the user's code once, however many derivatives are taken.
        traced = jax.jit(lambda x: as_inexact(c(x, *args)))
        y0 = _output(traced, x0)
        dtype = min(map(real_dtype, jax.tree.leaves((x0, y0))), key=lambda dtype: dtype.itemsize)
        if dtype.itemsize < 4:
            raise TypeError(f"`x0` and `c(x)` must be at least float32; got {dtype}. Cast them up.")
        x_layout, y_layout = Layout.of(x0, dtype), Layout.of(y0, dtype)
        x = x_layout.flatten(x0)
        shapes = (jax.ShapeDtypeStruct((layout.size,), dtype) for layout in (x_layout, y_layout))
        flat = rerolled(lambda x: y_layout.flatten(traced(x_layout.unflatten(x))), x)
        components = None
        if isinstance(c, FiniteSum):
            components = Components.of(c, args, h, x_layout, y0)
            h = average(h, components.count)
        return Composite(
            c=SmoothMap(flat, *shapes),
            h=_term(h, y_layout, "`h` does not fit the output of `c`"),
            g=None if self._g is None else _term(self._g, x_layout, "`g` does not fit `x0`"),
            x0=x,
            valid=is_valid((self._h, self._g)),
            x_layout=x_layout,
            components=components,
        )


def check_call(name: str, function: Any, args: Any) -> None:
    """Raise unless `function(x, *args)` could be a call of a smooth function."""
    if not callable(function) or has_prox(function):
        raise TypeError(
            f"`{name}` must be a smooth function, like `lambda x: x - 1`; got {function!r}."
        )
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"`args` must be a tuple; got {type(args).__name__}. Write `args=(data,)` for one."
        )


def _numbers(x0: PyTree) -> PyTree:
    x0 = as_arrays(x0)
    leaves = jax.tree.leaves(x0)
    for leaf in leaves:
        numeric = isinstance(leaf, ARRAY_TYPES) and leaf.dtype.kind not in "OSUMm"
        if not (numeric or isinstance(leaf, int | float | complex)):
            raise TypeError(
                f"`x0` must be an array or a pytree of arrays; found {leaf!r}. Pass anything that "
                "is not an unknown through `args`."
            )
    if not any(getattr(leaf, "size", 1) for leaf in leaves):
        raise ValueError("`x0` is empty. Give a starting value for at least one unknown.")
    return x0


def _output(c: Any, x0: PyTree) -> PyTree:
    """Return the shapes of `c(x0)`."""
    try:
        y0 = c.eval_shape(x0)
    except Exception as error:
        error.add_note(
            f"This happened while tracing `c(x, *args)` with `x` like `x0`, of shapes "
            f"{jax.tree.map(jnp.shape, x0)}. `c` must use `jax.numpy` and return arrays."
        )
        raise
    if not any(leaf.size for leaf in jax.tree.leaves(y0)):
        raise ValueError("`c(x)` is empty. `c` must return at least one number.")
    return y0


def _term(function: Any, layout: Layout, misfit: str) -> Term:
    term = Term(function, layout.in_working_precision())
    try:
        jax.eval_shape(lambda y: (term.value(y), term.prox(y, 1.0)), layout.zeros())
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{misfit}. {error}") from error
    return term
