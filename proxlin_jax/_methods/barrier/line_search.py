"""The filter line search: a step must improve on earlier points in feasibility or in value."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from ..._core.numerics import epsilon
from ..._runtime.control import while_loop
from . import constants

# The violation of the constraints, and the objective with its barrier.
Measures = tuple[jax.Array, jax.Array]


class Filter(NamedTuple):
    """Pairs `(violation, value)`, newest first. A point must beat each pair in one of the two."""

    violations: jax.Array
    values: jax.Array

    @classmethod
    def empty(cls, like: jax.Array) -> Self:
        """Return one that admits every point."""
        return cls(*[jnp.full(constants.FILTER_SIZE, jnp.inf, like.dtype)] * 2)

    def adding(self, pair: Measures) -> Self:
        """Add a pair, and forget the oldest."""
        return type(self)(*(jnp.append(new, old[:-1]) for new, old in zip(pair, self, strict=True)))


class Search(NamedTuple):
    """The last length tried, with its `point`, and the `filter` to use if that is accepted."""

    length: jax.Array
    found: jax.Array
    trials: jax.Array
    filter: Filter
    point: Any


def line_search(
    measure: Callable[[jax.Array], tuple[Measures, Any]],
    here: Measures,
    slope: jax.Array,
    first: Search,
    first_violation: jax.Array,
    forced: jax.Array,
) -> Search:
    """Halve `first.length` until the point is acceptable. If `forced`, ignore the filter.

    `measure` takes a length, and returns the measures of its point and that point.
    """
    (violation, value), (violations, values) = here, first.filter
    rounding = 100 * epsilon(value) * (jnp.abs(value) + 1)
    bar = (1 - constants.FEASIBILITY_GAIN) * violation, value - constants.ARMIJO * violation
    nearly_feasible = (violation < constants.SMALL_VIOLATION * first_violation) & (slope < 0)
    descent = jnp.abs(slope) ** constants.SLOPE_POWER

    def descends(length: jax.Array) -> jax.Array:
        """Tell whether the step is judged by its value alone, as without constraints."""
        return nearly_feasible & (length * descent > violation**constants.VIOLATION_POWER)

    def attempt(last: Search) -> Search:
        length = jnp.where(last.trials > 0, last.length / 2, last.length)
        (new_violation, new_value), point = measure(length)
        new_value -= rounding
        armijo = new_value <= value + constants.ARMIJO * length * slope
        better = jnp.where(
            descends(length), armijo, (new_violation < bar[0]) | (new_value <= bar[1])
        )
        better &= jnp.all((new_violation <= violations) | (new_value <= values))
        sane = new_violation < constants.LARGEST_VIOLATION * first_violation
        found = (better | forced) & sane & jnp.isfinite(new_value)
        return last._replace(length=length, found=found, trials=last.trials + 1, point=point)

    end = while_loop(lambda s: ~s.found & (s.trials < constants.MOST_HALVINGS), attempt, first)
    pairs = zip(first.filter, first.filter.adding(bar), strict=True)
    return end._replace(filter=Filter(*(jnp.where(descends(end.length), *p) for p in pairs)))
