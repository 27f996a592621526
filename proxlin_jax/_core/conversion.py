"""The one place where a user's array, list or column becomes an array that JAX can take."""

import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

ARRAY_TYPES = (jax.Array, np.ndarray, np.generic)

_SAMPLE = 1000
_WIDEST = {"f": np.dtype(np.float64), "c": np.dtype(np.complex128)}
_REMEDIES = {
    "M": 'Subtract an origin and divide by a unit, as in `(t - t[0]) / np.timedelta64(1, "s")`.',
    "m": 'Divide by a unit, as in `t / np.timedelta64(1, "s")`.',
    "V": "Pass its numeric fields.",
}
_OTHER_REMEDY = "Convert it with `.astype(float)`, or replace labels by integer codes."


def is_number_list(value: Any, kinds: Any = list) -> bool:
    """Tell whether `value` is a rectangular array of scalars, written as nested `kinds`."""
    return isinstance(value, kinds) and _shape(value, kinds) is not None


def _shape(value: Any, kinds: Any) -> tuple[int, ...] | None:
    if isinstance(value, int | float | complex):
        return ()
    if isinstance(value, ARRAY_TYPES):
        return None if value.ndim else ()
    if not isinstance(value, kinds) or not value:
        return None
    shapes = {_shape(item, kinds) for item in value}
    shape = shapes.pop()
    return None if shapes or shape is None else (len(value), *shape)


def as_array(value: Any, name: str = "data") -> Any:
    """Convert a list of numbers or anything like an array, and leave other values alone.

    Missing entries become NaN, and 64-bit integers that JAX would truncate to 32 bits become
    floats. An array of dates or strings is not converted, since the user's own NumPy code may read
    it.
    """
    if isinstance(value, jax.Array):
        return value
    if is_number_list(value):
        return _stacked(value, name)
    if not hasattr(value, "__array__") or isinstance(value, type):
        return value
    if np.ma.is_masked(value) and isinstance(value, np.ma.MaskedArray):
        raise ValueError(
            f"`{name}` has masked entries, which only `curve_fit` can leave out by itself. Select "
            "the others with `.compressed()`, or pass `.filled(0)` with the mask and zero those "
            'residuals. For a batch of fits, pass `.filled(np.nan)` and `nan_policy="omit"`.'
        )
    array = np.asarray(value)
    usable = _usable(_from_objects(array) if array.dtype == object else array)
    return value if usable is array and isinstance(value, np.generic) else usable


def as_arrays(tree: Any, name: str = "data") -> Any:
    """Apply `as_array` throughout a pytree. Tuples and dictionaries stay containers."""
    return jax.tree.map(lambda leaf: as_array(leaf, name), tree, is_leaf=is_number_list)


def as_numbers(value: Any, name: str) -> Any:
    """Convert a number, a sequence or an array to one numeric array. Raise for anything else."""
    if isinstance(value, list | tuple | range | int | float | complex):
        value = _stacked(value, name)
    array = as_array(value, name)
    if not isinstance(array, ARRAY_TYPES):
        raise TypeError(f"`{name}` must be an array or a sequence of numbers; got {value!r}.")
    require_numbers(array, name)
    return array


def as_deviations(value: Any, name: str, mask: np.ndarray | None = None) -> Any:
    """Convert standard deviations to a real array. Raise if an unmasked entry is not real.

    Traced values cannot raise, so a traced entry that is not real becomes −1, which is invalid.
    """
    array = as_numbers(value, name)
    if not jnp.iscomplexobj(array):
        return array
    if isinstance(array, jax.core.Tracer):
        return jnp.where(abs(array.imag) > 0, -1, array.real)
    if np.any((np.abs(np.imag(array)) > 0) & (mask is None or ~mask)):
        raise TypeError(
            f"`{name}` must be real. To give the parts of complex data their own deviations, fit "
            'them as two data sets, such as `{"real": y.real, "imag": y.imag}`.'
        )
    return array.real


def check_flag(value: Any, name: str, *, traced: bool = False) -> None:
    """Raise unless `value` is true or false. A traced scalar is allowed only if `traced`."""
    if isinstance(value, jax.core.Tracer):
        if not traced:
            raise TypeError(f"`{name}` must not be traced. Make it a static argument.")
        is_flag = jnp.ndim(value) == 0
    else:
        is_number = isinstance(value, (*ARRAY_TYPES, int, float)) and np.ndim(value) == 0
        is_flag = value is None or (is_number and np.asarray(value).item() in (0, 1))
    if not is_flag:
        raise TypeError(f"`{name}` must be True or False; got {value!r}.")


def require_numbers(tree: Any, name: str) -> None:
    """Raise if a pytree holds an array of dates, strings or other objects."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, np.ndarray | np.generic) and not _is_numeric(leaf.dtype):
            # An object array of dates is what pandas gives for a column with a time zone.
            first = leaf.flat[0] if leaf.size else None
            kind = "M" if hasattr(first, "toordinal") else leaf.dtype.kind
            raise TypeError(
                f"`{name}` must hold numbers, but has an array of type {leaf.dtype}. "
                + _REMEDIES.get(kind, _OTHER_REMEDY)
            )


def is_real(value: Any) -> bool:
    """Tell whether `value` is a real number or an array of them."""
    dtype = value.dtype if isinstance(value, ARRAY_TYPES) else np.asarray(value).dtype
    return isinstance(dtype, np.dtype) and _is_numeric(dtype) and dtype.kind != "c"


def split_mask(value: Any) -> tuple[Any, np.ndarray | None]:
    """Return the data of a masked array and its mask, or any other value and None."""
    if not isinstance(value, np.ma.MaskedArray) or value.dtype.names or not value.mask.any():
        return value, None
    return value.data, np.ma.getmaskarray(value)


def _is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "biufc" or (dtype.kind == "V" and jnp.issubdtype(dtype, jnp.number))


def _stacked(sequence: Any, name: str) -> Any:
    leaves = jax.tree.leaves(sequence)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return jnp.asarray(sequence)
    if any(isinstance(leaf, np.ma.MaskedArray) for leaf in leaves):
        sequence = jax.tree.map(lambda leaf: as_array(leaf, name), sequence)
    try:
        array = np.asarray(sequence)
    except ValueError as error:
        raise ValueError(f"`{name}` must be one rectangular array. {error}") from error
    if array.dtype != object and any(isinstance(leaf, jax.Array) for leaf in leaves):
        # If Python numbers are mixed with JAX arrays, use the precision of the arrays.
        kinds = (leaf for leaf in leaves if isinstance(leaf, (*ARRAY_TYPES, int, float, complex)))
        array = array.astype(jnp.result_type(*kinds))
    return as_array(array, name)


def _from_objects(array: np.ndarray) -> np.ndarray:
    """Return an array of Python numbers and missing values as a numeric one."""
    items = [np.nan if a is None or type(a).__name__ == "NAType" else a for a in array.flat]
    if not all(isinstance(item, numbers.Number | np.bool_) for item in items):
        return array
    inferred = np.array(items).reshape(array.shape)
    return inferred.astype(float) if inferred.dtype == object else inferred


def _usable(array: np.ndarray) -> np.ndarray:
    dtype = array.dtype
    if not dtype.isnative:
        array = array.astype(dtype := dtype.newbyteorder("="))
    if dtype.kind in _WIDEST and dtype.itemsize > _WIDEST[dtype.kind].itemsize:
        return array.astype(_WIDEST[dtype.kind])
    if dtype.kind in "iu" and dtype.itemsize == 8 and array.size and not jax.enable_x64.value:
        limits = np.iinfo(f"{dtype.kind}4")
        if array.min() < limits.min or array.max() > limits.max:
            return array.astype(float)
    return array


def warn_of_rounding(tree: Any, stacklevel: int) -> None:
    """Warn if x64 is off, and float32 would spoil one of the NumPy arrays in a pytree."""
    if not jax.enable_x64.value and any(map(_needs_float64, jax.tree.leaves(tree))):
        warnings.warn(
            "x64 is off, so JAX rounds data to float32, and that loses the range of some of this "
            "data, or the differences between its entries. Call "
            '`jax.config.update("jax_enable_x64", True)` first, or shift and scale the data.',
            stacklevel=stacklevel + 1,
        )


def _needs_float64(array: Any) -> bool:
    """Tell whether float32 would lose an array's range, or the differences between its entries."""
    if not isinstance(array, np.ndarray) or (array.dtype != float and array.dtype.kind not in "iu"):
        return False
    sample = array.flat[:: max(1, array.size // _SAMPLE)].astype(float)
    sample = sample[np.isfinite(sample)]
    if not sample.size:
        return False
    single, size, spread = np.finfo(np.float32), np.abs(sample).max(), np.ptp(sample)
    if array.dtype != float and size <= 2 / single.eps:
        return False
    out_of_range = size > float(single.max) or 0 < size < float(single.tiny)
    # If the entries differ only by float64's rounding, the array is constant and nothing is lost.
    return bool(out_of_range or 1e-14 * size < spread < 100 * float(single.eps) * size)
