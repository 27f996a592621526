"""The pose graph sphere2500 of the iSAM distribution, with unnormalised quaternions and no anchor.

Rosen, Carlone, Bandeira and Leonard certify the least sum of squares.
"""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .data import data_file
from .pose_graph import read_g2o


class Graph(NamedTuple):
    """Edges from poses `i` to poses `j`, with the weights of position and of rotation."""

    i: np.ndarray
    j: np.ndarray
    shift: np.ndarray
    turn: np.ndarray
    weights: np.ndarray


def rotations(quaternions: jax.Array) -> jax.Array:
    """Return the matrices of quaternions `(x, y, z, w)` of any length."""
    x, y, z, w = (quaternions / jnp.linalg.norm(quaternions, axis=1, keepdims=True)).T
    rows = [
        [0.5 - y * y - z * z, x * y - z * w, x * z + y * w],
        [x * y + z * w, 0.5 - x * x - z * z, y * z - x * w],
        [x * z - y * w, y * z + x * w, 0.5 - x * x - y * y],
    ]
    return 2 * jnp.stack([jnp.stack(row, axis=1) for row in rows], axis=1)


def residual(poses: jax.Array, graph: Graph) -> jax.Array:
    """Return each edge's error in position, and its chordal error in rotation."""
    return errors(poses[:, :3], rotations(poses[:, 3:]), graph)


def errors(place: jax.Array, facing: jax.Array, graph: Graph) -> jax.Array:
    """Return the same, given the positions and the rotation matrices."""
    moved = place[graph.j] - place[graph.i] - jnp.einsum("eab,eb->ea", facing[graph.i], graph.shift)
    turned = (facing[graph.j] - facing[graph.i] @ graph.turn).reshape(-1, 9)
    return jnp.concatenate([graph.weights[:, :1] * moved, graph.weights[:, 1:] * turned], axis=1)


def path() -> Path:
    """Return the file."""
    return data_file("pose_graph/sphere2500.g2o", "the sphere2500 data set")


def information_of(edges: np.ndarray) -> np.ndarray:
    """Return each edge's information matrix, of which a g2o file gives the upper triangle."""
    upper = np.zeros((len(edges), 6, 6))
    upper[:, *np.triu_indices(6)] = edges[:, 9:]
    return upper + np.triu(upper, 1).swapaxes(1, 2)


def load(poses: int = 2500, file: Path | None = None) -> tuple[np.ndarray, Graph]:
    """Return the start and the graph, cut down to its first `poses`."""
    vertices, edges = read_g2o(file or path(), poses)
    information = information_of(edges)
    blocks = np.stack([information[:, :3, :3], information[:, 3:, 3:]], axis=1)
    weights = np.sqrt([3, 1.5] / np.trace(np.linalg.inv(blocks), axis1=2, axis2=3))
    turn = np.asarray(rotations(edges[:, 5:9]))
    return vertices[:, 1:], Graph(*edges[:, :2].T.astype(int), edges[:, 2:5], turn, weights)
