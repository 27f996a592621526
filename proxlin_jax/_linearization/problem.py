"""A problem as the user states it, and as the methods see it."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import as_floats
from .._core.conversion import ARRAY_TYPES, as_arrays, as_numbers, require_numbers
from .._core.layout import Layout
from .._core.manifolds import has_manifolds
from .._core.records import is_valid
from .._core.trees import PyTree, as_inexact
from .._functions.base import ConvexFunction
from .._functions.calculus.average import average
from .._functions.calculus.blocks import as_function
from .._functions.catalogue.norms import (
    L1Norm,
    L2Norm,
    LinfNorm,
    SquaredL2,
    with_static_unit_weight,
)
from .._functions.catalogue.sets import Box
from .._functions.custom import as_it_is_now, has_prox
from .._functions.term import Term
from .._linalg.pattern import Pattern
from .._solution import Solution
from .._tracing.rerolling import rerolled
from .._tracing.singularities.rewrite import guarded
from .call import Call, traced_call, traced_sum
from .chart import Chart, on_ordinary_unknowns
from .finite_sum import Components, FiniteSum
from .flattening import flattened, layouts_of
from .grey_box import GreyBox
from .patterns import as_matrix, pattern_of, sparsity_of
from .smooth_map import SmoothMap

_NORMS = (SquaredL2, L1Norm, L2Norm, LinfNorm)


@dataclasses.dataclass(frozen=True, eq=False)
class Composite:
    """The problem `g(x) + h(c(x))` on real vectors.

    Attributes:
        x0: The start, which may lie outside the domain of `g`.
        valid: Whether the parameters of `h` and `g` are in range.
        x_layout: Restores the user's `x` from a vector.
        components: The terms of a finite sum.
        warm: The dual point and the step size of an earlier solve.
    """

    c: SmoothMap
    h: Term
    g: Term | None
    x0: jax.Array
    valid: jax.Array
    x_layout: Layout
    components: Components | None = None
    warm: tuple[jax.Array, jax.Array] | None = None

    def requiring(self, condition: jax.Array) -> "Composite":
        """Return the problem, made invalid unless `condition` holds."""
        return dataclasses.replace(self, valid=self.valid & condition)

    def start(self) -> jax.Array:
        """Return the point of the domain nearest to `x0`."""
        return self.x0 if self.g is None else self.g.project(self.x0)

    def first_dual(self, cold: jax.Array) -> jax.Array:
        """Return the earlier solve's dual point, or else `cold`."""
        if self.warm is None:
            return cold
        return jnp.where(jnp.isfinite(self.warm[0]), self.warm[0], cold)

    def g_change(self, x: jax.Array, z: jax.Array) -> jax.Array:
        """Return `g(z) − g(x)` for two points of the domain."""
        return jnp.zeros((), x.dtype) if self.g is None else self.g.change_inside(x, z)

    def value(self, x: jax.Array, c: jax.Array) -> jax.Array:
        """Return the objective at a point of the domain, given `c(x)`."""
        return self.h.value(c) + (0 if self.g is None else self.g.value_inside(x))


@jax.tree_util.register_pytree_node_class
class Problem:
    """The problem `min g(x) + h(c(x, *args))` from the start `x0`, as a pytree.

    The arguments are those of `solve`. A method's `init` and `step` take it, and the objective
    that they minimise is `problem.g(x) + problem.h(problem.c(x))`. `c` is traced here, so make a
    new problem when something that it reads has changed.
    """

    _PARTS = ("_c", "_sum", "_x0", "_h", "_g", "_pattern", "_warm", "_chart")

    def __init__(
        self,
        c: Callable[..., PyTree],
        x0: PyTree,
        h: Any,
        g: Any = None,
        *,
        args: tuple[Any, ...] = (),
        sparse: Any = False,
    ) -> None:
        check_call("c", c, args)
        self._warm = None
        if isinstance(x0, Solution):
            self._warm = x0.dual, x0.step_size
        self._x0 = as_unknowns(x0)
        self._h = with_static_unit_weight(as_function(h, "h"))
        self._g = None if g is None else as_function(g, "g")
        self._g = on_ordinary_unknowns(self._g, self._x0)
        self._chart = Chart.of(self._x0) if has_manifolds(self._x0) else None
        if self._h._has_domain:
            raise ValueError(
                "`h` must be finite everywhere, but it contains a set. To constrain `x`, pass the "
                "set as `g`. To constrain `c(x)`, use a multiple of `Distance(set)` in `h`."
            )
        self._sum = None
        if isinstance(c, FiniteSum):
            self._c, self._sum = traced_sum(c, self._x0, args)
        else:
            c = within(c, self._g, is_residual=isinstance(self._h, _NORMS))
            self._c = c if isinstance(c, Call) else traced_call(c, self._x0, args)
        self._h, self._g = as_it_is_now((self._h, self._g), self._use)
        self._pattern = None
        if sparse is not False and sparse is not None:
            linear = self._h._has_linear_part
            self._pattern = pattern_of(*self._to_detect(sparse), linear=linear, objective=False)

    @property
    def c(self) -> Callable[[PyTree], PyTree]:
        """The smooth map, as a function of `x` alone."""
        flat = self._composite()
        return lambda x: flat.h.layout.unflatten(flat.c(flat.x_layout.flatten(x)))

    @property
    def h(self) -> ConvexFunction:
        """The convex function of `c(x)`. For a `FiniteSum` it is the mean over the components."""
        return self._composite().h.function

    @property
    def g(self) -> ConvexFunction | None:
        """The convex function of `x`, or None if there is none."""
        g = self._composite().g
        return None if g is None else g.function

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        """Return the parts that hold numbers."""
        return tuple(getattr(self, name) for name in self._PARTS), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple[Any, ...]) -> Self:
        """Rebuild a problem without checking it again."""
        problem = object.__new__(cls)
        vars(problem).update(zip(cls._PARTS, parts, strict=True))
        return problem

    def _use(self, functions: tuple[Any, Any], t: jax.Array) -> Any:
        """Compute all that a solve can ask of `h` and `g`, without evaluating `c`."""
        h, g = functions
        x_layout, y_layout = layouts_of(self._x0, jax.eval_shape(Call.__call__, self._c, self._x0))
        h = h if self._sum is None else average(h, y_layout.like())
        results = []
        for function, layout in ((h, y_layout), (g, x_layout)):
            if function is not None:
                y = layout.in_working_precision().unflatten(jnp.full(layout.size, t, layout.dtype))
                results += [function(y), function.prox(y, t), function._smoothness(y)]
        return results

    def _with(self, *, x0: PyTree, c: Call | None = None) -> Self:
        """Return the problem from another cold start, and perhaps with another `c`."""
        problem = self.tree_unflatten(None, self.tree_flatten()[0])
        problem._x0, problem._warm, problem._c = x0, None, self._c if c is None else c
        return problem

    def _in(self, chart: Chart, start: PyTree) -> Self:
        """Return the ordinary problem whose unknowns are the coordinates of a chart."""
        problem = self._with(x0=start, c=chart.composed(self._c))
        problem._chart, problem._warm = None, self._warm
        if self._sum is not None:
            terms, data = self._sum
            component = jax.tree_util.Partial(_in_chart, terms.component, chart)
            problem._sum = dataclasses.replace(terms, component=component), data
        return problem

    def _to_detect(self, sparse: Any) -> tuple[Call, PyTree, Any]:
        """Return `c`, the start and the argument `sparse`, for the unknowns that a method sees."""
        if (chart := self._chart) is None:
            return self._c, self._x0, sparse
        start = chart.centre(self._x0)
        if not isinstance(sparse, bool | np.bool_ | None):
            sparse, to_points = as_matrix(sparse), sparsity_of(chart.as_call(), start)
            sparse = sparse @ to_points if sparse.shape[1] == to_points.shape[0] else sparse
        return chart.composed(self._c), start, sparse

    def _composite(self) -> Composite:
        """Flatten the problem. A point on a manifold counts as the arrays that it holds."""
        h, x0 = self._h, as_inexact(self._x0)
        pattern = self._pattern if self._chart is None else None
        c, x_layout, y_layout = smooth_map_of(self._c, x0, pattern)
        x = x_layout.flatten(x0)
        components = None
        if self._sum is not None:
            terms, data = self._sum
            components = Components.of(terms, data, h, x_layout, y_layout.like())
            h = average(h, y_layout.like())
        return Composite(
            c=c,
            h=checked_term(h, y_layout, "h"),
            g=None if self._g is None else checked_term(self._g, x_layout, "g"),
            x0=x,
            valid=is_valid((self._h, self._g)),
            x_layout=x_layout,
            components=components,
            warm=None if self._warm is None else _warm(*self._warm, y_layout),
        )


def _in_chart(component: Callable[..., PyTree], chart: Chart, u: PyTree, *row: Any) -> PyTree:
    return component(chart(u), *row)


def smooth_map_of(c: Call, x0: PyTree, pattern: Pattern | None) -> tuple[SmoothMap, Layout, Layout]:
    """Return `c` ready to be differentiated, with the layouts of `x` and of `c(x)`."""
    flat, x_layout, y_layout = flattened(c, x0)
    x = x_layout.flatten(x0)
    plain = rerolled(flat, x)
    smooth = SmoothMap(guarded(plain, x), x_layout.vector(), y_layout.vector(), pattern, plain)
    return smooth, x_layout, y_layout


def within(function: Any, g: Any, *, is_residual: bool = False) -> Any:
    """Tell a grey box of `x` the bounds of its differences, and whether its best value is 0."""
    if not isinstance(function, GreyBox):
        return function
    bounds = (g.lower, g.upper) if isinstance(g, Box) else (-np.inf, np.inf)
    return function._for_solve(*bounds, is_residual=is_residual and isinstance(g, Box | None))


def _warm(dual: PyTree, step_size: jax.Array, layout: Layout) -> tuple[jax.Array, jax.Array]:
    check_warm(dual, step_size, layout)
    return layout.flatten(dual), jnp.asarray(step_size, layout.dtype)


def check_warm(dual: PyTree, step_size: jax.Array, layout: Layout) -> None:
    """Raise unless an earlier solve's dual point fits this `c(x)`."""
    shapes = [jax.tree.map(jnp.shape, tree) for tree in (dual, layout.like())]
    if shapes[0] != shapes[1] or jnp.ndim(step_size):
        raise ValueError(
            f"`x0` is a solution whose dual has shape {shapes[0]}, but `c(x)` has shape "
            f"{shapes[1]}. To start from its point alone, pass its `.x`."
        )


def check_call(name: str, function: Any, args: Any) -> None:
    """Raise unless `function(x, *args)` could be a call of a smooth function."""
    if isinstance(function, list | tuple | dict):
        raise TypeError(f"`{name}` must be one function. It may return any number of values.")
    if not callable(function) or has_prox(function):
        raise TypeError(
            f"`{name}` must be a smooth function, like `lambda x: x - 1`; got {function!r}."
        )
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"`args` must be a tuple; got {type(args).__name__}. Write `args=(data,)` for one."
        )


def as_unknowns(x0: PyTree) -> PyTree:
    """Check the start, or an earlier solution's point, and return floating-point arrays."""
    if has_prox(x0):
        raise TypeError(f"`x0` must be the start; got {x0!r}. The order is `solve(c, x0, h, g)`.")
    x0 = as_arrays(x0.x if isinstance(x0, Solution) else x0, "x0")
    x0 = jax.tree.map(lambda a: as_numbers(a, "x0") if isinstance(a, range) else a, x0)
    require_numbers(x0, "x0")
    leaves = jax.tree.leaves(x0)
    for leaf in leaves:
        if not isinstance(leaf, (*ARRAY_TYPES, int, float, complex)):
            raise TypeError(
                f"`x0` must be an array or a pytree of arrays; found {leaf!r}. Pass anything that "
                "is not an unknown through `args`."
            )
    if not any(getattr(leaf, "size", 1) for leaf in leaves):
        raise ValueError("`x0` is empty. Give a starting value for at least one unknown.")
    return as_floats(x0)


def checked_term(function: Any, layout: Layout, name: str) -> Term:
    """Return `h` or `g` on the vectors of `layout`, or raise if it does not fit them."""
    term = Term(function, layout.in_working_precision())
    try:
        jax.eval_shape(lambda y: (term.value(y), term.prox(y, 1.0)), layout.zeros())
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        argument = "the output of `c`" if name == "h" else "`x0`"
        raise kind(f"`{name}` does not fit {argument}. {error}") from error
    return term
