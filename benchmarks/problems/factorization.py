"""Nonnegative matrix factorisation of scikit-learn's handwritten digits."""

import jax
import numpy as np
from sklearn.datasets import load_digits


def misfit(factors: tuple[jax.Array, jax.Array], data: jax.Array) -> jax.Array:
    """Return the product of the factors less the data."""
    return factors[0] @ factors[1] - data


def load(rank: int = 10, images: int | None = None) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Return one image a row, and random factors of the right size."""
    data, rng = load_digits().data[:images], np.random.default_rng(0)
    size = (data.mean() / rank) ** 0.5
    shapes = (len(data), rank), (rank, data.shape[1])
    return data, tuple(size * np.abs(rng.normal(size=shape)) for shape in shapes)


def corrupted(data: np.ndarray, share: float = 0.1) -> np.ndarray:
    """Replace some entries by values of up to three times the brightest."""
    rng = np.random.default_rng(1)
    wild = rng.uniform(0, 3 * data.max(), data.shape)
    return np.where(rng.random(data.shape) < share, wild, data)
