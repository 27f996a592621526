"""From `p0`, `fixed` and `bounds` as `curve_fit` is given them, to vectors."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.arrays import is_concrete
from .._core.conversion import as_numbers
from .._core.labels import labelled
from .._core.trees import broadcast_to, is_complex
from .._entry.scipy_names import as_box, is_pair
from .._functions.catalogue.sets import Box
from .._solution import Solution
from .parameters import Parameters, namespace

_Kind = inspect.Parameter


class Start(NamedTuple):
    """The layout of the parameters, and the pieces of their starting vector.

    Attributes:
        held: The entries to which `fixed` gives a value, with that value.
    """

    parameters: Parameters
    values: list[Any]
    held: list[tuple[range, Any]]

    def vector(self, values: list[Any]) -> Any:
        """Join the `values`, which by now have the precision of the fit."""
        xp = namespace((values, self.held))
        vector = xp.concatenate([xp.asarray(value).reshape(-1) for value in values])
        for span, value in self.held:
            vector = _replaced(vector, span, xp.asarray(value, vector.dtype), xp)
        return vector


def read_start(model: Callable[..., Any], p0: Any, fixed: Any) -> Start:
    """Return the parameters, with their starting values."""
    p0, signature = p0.x if isinstance(p0, Solution) else p0, _signature(model)
    titles = [p.name for p in signature or () if p.kind <= _Kind.POSITIONAL_OR_KEYWORD]
    named = labelled(p0, "p0")
    if named is not None and (
        isinstance(p0, Mapping) or not _by_position(named, titles, signature)
    ):
        keywords = _keywords(signature, named)
        values = [_named_value(named[name], f"p0[{name!r}]") for name in keywords]
        parameters = Parameters(keywords, tuple(map(np.shape, values)), (), keywords)
    else:
        if p0 is None and (not titles or any(p.kind == p.VAR_POSITIONAL for p in signature or ())):
            raise TypeError("Pass `p0`: the model's signature does not list its parameters.")
        vector = as_numbers([1] * len(titles) if p0 is None else p0, "p0")
        if vector.ndim > 1 or is_complex(vector):
            raise TypeError(
                f"`p0` must hold one real number per parameter; got {p0!r}. For parameters that "
                "are arrays, pass a dictionary."
            )
        # A Python number has no precision of its own.
        values, n = [p0 if isinstance(p0, int | float) else vector], vector.size
        titles += [f"p[{k}]" for k in range(len(titles), n)]
        parameters = Parameters(None, ((),) * n, (), tuple(titles[:n]))
    if not any(map(np.size, values)):
        raise ValueError("`p0` is empty. Give a starting value for at least one parameter.")
    if fixed is None:
        return Start(parameters, values, [])
    entries, held = _read_fixed(fixed, parameters)
    parameters = dataclasses.replace(parameters, fixed=tuple(sorted(entries)))
    if not parameters.free.size:
        raise ValueError("`fixed` holds every parameter, which leaves nothing to fit.")
    return Start(parameters, values, held)


def _by_position(
    labels: Iterable[Any], titles: Sequence[str], signature: list[inspect.Parameter] | None
) -> bool:
    """Tell whether to read a labelled `p0` by position.

    That is so if its labels are the `titles` in order, or if the model takes none of them by name.
    """
    labels = list(labels)
    if labels == list(titles[: len(labels)]):
        return True
    by_name = any(p.kind == p.VAR_KEYWORD or p.name in labels for p in signature or ())
    return set(labels).isdisjoint(titles) and not by_name


def _read_fixed(fixed: Any, parameters: Parameters) -> tuple[set[int], list[tuple[range, Any]]]:
    """Return the entries that are fixed, and the values that `fixed` gives to some of them."""
    if (named := labelled(fixed, "fixed")) is None:
        return _listed_entries(fixed, parameters), []
    entries, held = set[int](), []
    for name, value in named.items():
        span, title = _entries(parameters, name, "fixed"), f"fixed[{name!r}]"
        if _mixes_flags(value):
            raise TypeError(f"`{title}` must hold either Booleans or values; got {value!r}.")
        value = as_numbers(_named_value(value, title), title)
        value = broadcast_to(value, _shape(parameters, span), title, namespace(value))
        if value.dtype != bool:
            held.append((span, value))
        elif not is_concrete(value):
            raise TypeError(
                f"`{title}` must not be a traced Boolean. Trace equal `bounds` instead."
            )
        entries.update(np.compress(value.ravel(), span).tolist() if value.dtype == bool else span)
    return entries, held


def _mixes_flags(value: Any) -> bool:
    return len({isinstance(leaf, bool | np.bool_) for leaf in jax.tree.leaves(value)}) > 1


def _listed_entries(fixed: Any, parameters: Parameters) -> set[int]:
    """Read names, positions, or a Boolean for each entry."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(fixed)):
        raise TypeError("`fixed` must not be traced, except for the values in a dictionary.")
    is_one = isinstance(fixed, str) or not np.iterable(fixed)
    chosen, size = [fixed] if is_one else list(fixed), parameters.spans[-1].stop
    kinds = {np.asarray(name).dtype.kind if np.ndim(name) == 0 else "O" for name in chosen}
    if kinds == {"b"} and len(chosen) == size:
        return set(np.flatnonzero(chosen).tolist())
    if kinds <= {"i", "u"} and len(chosen) == size > 2 and set(map(int, chosen)) <= {0, 1}:
        raise ValueError(
            f"`fixed` is {fixed!r}, which could be positions or flags. List each position once, or "
            "pass a Boolean for each parameter."
        )
    return {k for name in chosen for k in _entries(parameters, name, "fixed")}


def _shape(parameters: Parameters, span: range) -> tuple[int, ...]:
    """Return the shape of a parameter, or of one entry."""
    return dict(zip(parameters.spans, parameters.shapes, strict=True)).get(span, ())


def _replaced(vector: Any, span: range, part: Any, xp: Any) -> Any:
    return xp.concatenate([vector[: span.start], part.ravel(), vector[span.stop :]])


def _signature(model: Callable[..., Any]) -> list[inspect.Parameter] | None:
    """Return what the model takes after `xdata`, or None if it does not say."""
    try:
        listed = list(inspect.signature(model).parameters.values())
    except (TypeError, ValueError):
        return None
    return listed[1:] if listed and listed[0].kind != _Kind.VAR_POSITIONAL else None


def _keywords(signature: list[inspect.Parameter] | None, p0: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the names in the model's order, which unlike a dictionary's survives `jit`."""
    kinds = _Kind.POSITIONAL_OR_KEYWORD, _Kind.KEYWORD_ONLY
    listed = {p.name: p for p in signature or () if p.kind in kinds}
    takes_any = signature is None or any(p.kind == p.VAR_KEYWORD for p in signature)
    for name in p0:
        if not isinstance(name, str) or not (takes_any or name in listed):
            raise ValueError(
                f"`p0` has {name!r}, which the model does not take by name. It takes "
                f"{_listed(listed) or 'nothing'}."
            )
    if missing := [name for name, p in listed.items() if p.default is p.empty and name not in p0]:
        raise ValueError(f"`p0` needs a starting value for {_listed(missing)}.")
    return (*(name for name in listed if name in p0), *(name for name in p0 if name not in listed))


def _named_value(value: Any, name: str) -> Any:
    if hasattr(value, "vary") and not (value.vary and -value.min == value.max == np.inf):
        raise TypeError(
            f"`{name}` is an lmfit parameter that is fixed, tied or bounded, and only its value "
            "would be read. Pass `params.valuesdict()`, with `fixed` and `bounds`."
        )
    array = as_numbers(value, name)
    if is_complex(array):
        raise TypeError(f"`{name}` must be real. Fit its two parts as two parameters.")
    if is_concrete(array) and not np.isfinite(array).all():
        raise ValueError(f"`{name}` must be finite; got {value}.")
    return value if isinstance(value, int | float) else array


def _entries(parameters: Parameters, name: Any, option: str) -> range:
    """Return the entries that a parameter's name or position, or an entry's label, stands for."""
    titles, spans = parameters.titles, parameters.spans
    if isinstance(name, str):
        if name in titles:
            return spans[titles.index(name)]
        if name in parameters.names:
            return range(k := parameters.names.index(name), k + 1)
    elif (
        np.ndim(name) == 0
        and np.asarray(name).dtype.kind in "iu"
        and -len(spans) <= name < len(spans)
    ):
        return spans[int(name)]
    raise ValueError(
        f"`{option}` has {name!r}, which is neither the name nor the position of a parameter. They "
        f"are {_listed(titles)}."
    )


def _listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names))


def read_bounds(bounds: Any, parameters: Parameters) -> Box | None:
    """Return the bounds of the parameters that are not fixed."""
    if isinstance(bounds, tuple | list) and not hasattr(bounds, "_fields"):
        bounds = [_by_title(side, parameters) for side in bounds]
    else:
        bounds = _by_title(bounds, parameters)
    if isinstance(bounds, tuple | list) and any(isinstance(side, Mapping) for side in bounds):
        sides = [
            s if isinstance(s, Mapping) else dict.fromkeys(parameters.titles, s) for s in bounds
        ]
        bounds = {name: [side.get(name) for side in sides] for given in sides for name in given}
    if isinstance(bounds, Mapping):
        ends = _by_name(bounds, parameters)
    elif (box := as_box(bounds)) is None or not parameters.fixed:
        return box
    else:
        ends = as_vectors(box, parameters.spans[-1].stop)
    return Box(*(end[parameters.free] for end in ends))


def _by_title(value: Any, parameters: Parameters) -> Any:
    """Return a dictionary if `value` has the parameters' names as labels, or else `value`."""
    parts, names = labelled(value, "bounds"), {*parameters.titles, *parameters.names}
    return value if parts is None or names.isdisjoint(parts) else parts


def as_vectors(box: Box, size: int) -> list[Any]:
    """Return the lower and the upper bounds, with an entry for each parameter."""
    ends = [as_numbers(end, "bounds") for end in (box.lower, box.upper)]
    return [broadcast_to(end, (size,), "bounds", namespace(end)) for end in ends]


def _by_name(bounds: Mapping[Any, Any], parameters: Parameters) -> list[Any]:
    xp, size = namespace(list(bounds.values())), parameters.spans[-1].stop
    ends = [xp.full(size, -np.inf), xp.full(size, np.inf)]
    for name, pair in bounds.items():
        span, title = _entries(parameters, name, "bounds"), f"bounds[{name!r}]"
        if not is_pair(pair):
            raise ValueError(f"`{title}` must be `(lower, upper)`, with None for no bound.")
        for side, end in enumerate(pair):
            if end is not None:
                if is_complex(end := as_numbers(end, title)):
                    raise TypeError(f"`{title}` must be real; got {pair}.")
                part = broadcast_to(end, _shape(parameters, span), title, xp)
                ends[side] = _replaced(ends[side], span, part, xp)
        if xp is np and not np.all(ends[0] <= ends[1]):
            raise ValueError(f"`{title}` must have `lower` at most `upper`; got {pair}.")
    return ends


def default_start(ones: Any, box: Box) -> Any:
    """Return SciPy's start: midway between two bounds, or 1 inside a single one."""
    xp, ends = namespace(box), as_vectors(box, ones.size)
    below, above = map(xp.isfinite, ends)
    lower, upper = xp.where(below, ends[0], 0), xp.where(above, ends[1], 0)
    inside = xp.where(below & above, (lower + upper) / 2, xp.where(below, lower + 1, upper - 1))
    return xp.where(below | above, inside, 1).astype(ones.dtype)
