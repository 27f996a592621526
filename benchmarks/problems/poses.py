"""Pose graphs in space, with jaxlie's `SE3` as unknowns and the first pose tied to its start."""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np

from . import sphere
from .data import data_file
from .pose_graph import read_g2o

# The least half sums of squares that are known. Only that of sphere2500 is certified.
LEAST = {"parking-garage": 0.631262, "sphere2500": 843.502907, "torus3D": 26374.893}


def residual(poses: jaxlie.SE3, graph: sphere.Graph, first: jaxlie.SE3) -> tuple[jax.Array, ...]:
    """Return each edge's error in position and its chordal error in rotation, and the tie."""
    place, facing = poses.translation(), poses.rotation().as_matrix()
    tie = jnp.append(place[0] - first.translation(), facing[0] - first.rotation().as_matrix())
    return sphere.errors(place, facing, graph), tie


def as_poses(rows: np.ndarray) -> jaxlie.SE3:
    """Return the poses whose rows are `(x, y, z, qx, qy, qz, qw)`."""
    return jaxlie.SE3(jnp.asarray(rows[..., [6, 3, 4, 5, 0, 1, 2]])).normalize()


def path(name: str) -> Path:
    """Return the file."""
    return data_file(f"pose_graph/{name}.g2o", f"the {name} data set")


def load(name: str, poses: int = 5000) -> tuple[jaxlie.SE3, tuple[sphere.Graph, jaxlie.SE3]]:
    """Return the start and the `args` of `residual`, cut down to the first `poses`."""
    rows, graph = sphere.load(poses, path(name))
    return as_poses(rows), (graph, as_poses(rows[0]))


class Edges(NamedTuple):
    """Each edge's ends, its measured relative pose, and a root `R` of its information `Rᵀ R`."""

    i: np.ndarray
    j: np.ndarray
    measured: jaxlie.SE3
    root: np.ndarray


def pick(poses: jaxlie.SE3, k: np.ndarray | int) -> jaxlie.SE3:
    """Return the poses with these numbers."""
    return jaxlie.SE3(poses.wxyz_xyz[k])


def logarithms(poses: jaxlie.SE3, edges: Edges, first: jaxlie.SE3) -> tuple[jax.Array, ...]:
    """Return GTSAM's residual: the whitened logarithm of each edge's mismatch, and the tie."""
    mismatch = edges.measured.inverse() @ pick(poses, edges.i).inverse() @ pick(poses, edges.j)
    tie = first.inverse() @ pick(poses, 0)
    return jnp.sum(edges.root * mismatch.log()[:, None], axis=-1), tie.log()


def load_edges(name: str) -> tuple[Edges, jaxlie.SE3]:
    """Return the `args` of `logarithms`."""
    vertices, edges = read_g2o(path(name), 5000)
    root = np.linalg.cholesky(sphere.information_of(edges), upper=True)
    first = as_poses(vertices[0, 1:])
    return Edges(*edges[:, :2].T.astype(int), as_poses(edges[:, 2:9]), root), first
