"""Recovering a photograph from the intensities of its coded diffraction patterns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_sample_image

_PATTERNS = 8


def misfit(image: jax.Array, masks: jax.Array, intensities: jax.Array) -> jax.Array:
    """Return the predicted intensities less the measured ones."""
    waves = jnp.fft.fft2(masks * image, norm="ortho")
    return waves.real**2 + waves.imag**2 - intensities


class Instance(NamedTuple):
    """A picture, the phase masks, and the intensities seen through them."""

    image: np.ndarray
    masks: np.ndarray
    intensities: np.ndarray

    def error(self, x: Any) -> float:
        """Return the relative error of `x`, whose overall phase the data cannot tell."""
        phase = np.sign(np.vdot(x, self.image))
        return float(np.linalg.norm(phase * x - self.image) / np.linalg.norm(self.image))


def make(side: int = 256, *, real: bool = True, seed: int = 0) -> Instance:
    """Measure scikit-learn's photograph of a temple, and replace 5% of the intensities.

    A complex picture takes its phases from the photograph of a flower.
    """

    def grey(name: str) -> np.ndarray:
        square = load_sample_image(name)[:, :427].mean(axis=2) / 255
        return np.asarray(jax.image.resize(square, (side, side), "linear"), float)

    rng = np.random.default_rng(seed)
    image = grey("china.jpg") * (1 if real else np.exp(2j * grey("flower.jpg")))
    masks = 1j ** rng.integers(4, size=(_PATTERNS, side, side))
    intensities = np.abs(np.fft.fft2(masks * image, norm="ortho")) ** 2
    wild = 10 * intensities.mean() * np.abs(rng.normal(size=intensities.shape))
    corrupted = rng.random(intensities.shape) < 0.05
    return Instance(image, masks, np.where(corrupted, wild, intensities))


@jax.jit(static_argnames="real")
def spectral_start(masks: jax.Array, intensities: jax.Array, *, real: bool) -> jax.Array:
    """Return the direction that is most nearly orthogonal to the faint measurements.

    Only ranks enter, so an outlier has no more say than any other measurement. The intensities are
    about exponentially distributed, which gives the length from their median.
    """
    median = jnp.median(intensities[:, ::4])
    brightness = jnp.minimum(intensities / median, 1)

    def product(x: jax.Array) -> jax.Array:
        waves = brightness * jnp.fft.fft2(masks * x)
        back = jnp.mean(masks.conj() * jnp.fft.ifft2(waves), axis=0) - 0.6 * x
        return back.real if real else back

    first = jnp.ones(masks.shape[1:], intensities.dtype if real else masks.dtype)
    direction = jax.lax.fori_loop(0, 40, lambda _, x: _unit(product(x)), first)
    return direction * jnp.sqrt(median / np.log(2) * direction.size)


def _unit(x: jax.Array) -> jax.Array:
    return x / optax.tree.norm(x)
