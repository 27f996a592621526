"""Keeping XLA from fusing a large array with its readers."""

import jax

from .allow_lists import jax_is_tested

_FEWEST_STORED = 2**14


def stored(array: jax.Array, fewest: int = _FEWEST_STORED) -> jax.Array:
    """Return `array`. From `fewest` entries on, XLA stores it and does not fuse it with a reader.

    If a loop over several axes is fused with a reshape, it needs a division to find each index.
    """
    if array.size < fewest or not jax_is_tested():
        return array
    # Import it only now, because it uses internals that an untested version of JAX may lack.
    from .xla_rewrites import hidden  # noqa: PLC0415

    return hidden(array)
