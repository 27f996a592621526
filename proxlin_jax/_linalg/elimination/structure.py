"""Finding, from a pattern alone, the factorisation that suits it."""

import numpy as np
import scipy.sparse

from ..._core import routing
from ..indexing import ranks
from ..pattern import Pattern, outliers
from .band import Band
from .base import OnDevice
from .schur import Schur


def on_device(pattern: Pattern) -> OnDevice | None:
    """Return the cheaper of the factorisations in JAX, or None if the graph suits neither."""
    candidates: list[OnDevice] = []
    if (band := Band(pattern, _levels(pattern.graph))).width <= routing.WIDEST_BAND:
        candidates.append(band)
    blocks, kept = _independent_blocks(pattern.graph)
    if kept.sum() <= routing.LARGEST_COMPLEMENT:
        schur = Schur(pattern, blocks, kept)
        if (
            schur.order <= routing.SMALL_COMPLEMENT
            or schur.density >= routing.LEAST_COMPLEMENT_DENSITY
        ):
            candidates.append(schur)
    return min(candidates, key=lambda candidate: candidate.cost, default=None)


def _levels(graph: scipy.sparse.csr_array) -> np.ndarray:
    """Give each unknown a level, so that links join only equal or adjacent levels.

    The levels are kept narrow as by Gibbs, Poole and Stockmeyer (1976). The few unknowns with far
    more links than the rest form a border, and get −1.
    """
    inside = ~outliers(np.diff(graph.indptr))
    graph = graph[inside][:, inside].astype(float)
    count, component = scipy.sparse.csgraph.connected_components(graph, directed=False)

    def sweep(sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distance = scipy.sparse.csgraph.dijkstra(
            graph, indices=sources, unweighted=True, min_only=True
        ).astype(int)
        depth = np.zeros(count, int)
        np.maximum.at(depth, component, distance)
        return distance, depth[component]

    def stacked(level: np.ndarray) -> np.ndarray:
        keys = component.astype(np.int64) * (level.max() + 1) + level
        return np.unique(keys, return_inverse=True)[1]

    distance, depth = sweep(np.flatnonzero(ranks(component) == 0))
    ends = np.flatnonzero(distance == depth)
    forward, depth = sweep(ends[ranks(component[ends]) == 0])
    distance, depth = sweep(np.flatnonzero(forward == depth))
    backward = depth - distance
    choices = forward, backward, (forward + backward) // 2, (forward + backward + 1) // 2
    levels = np.full(inside.size, -1)
    levels[inside] = min(map(stacked, choices), key=lambda level: np.bincount(level).max())
    return levels


def _independent_blocks(graph: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Choose unlinked blocks to eliminate, and return the `blocks` and `kept` of `Schur`.

    The choice is greedy, and starts with the blocks that have the fewest links.
    """
    # Unknowns with the same neighbours form a block, and have the same sum of random tags.
    tags = np.random.default_rng(0).integers(2**63, size=graph.shape[0], dtype=np.uint64)
    sums = np.add.reduceat(tags[graph.indices], graph.indptr[:-1])
    _, first, block, sizes = np.unique(sums, True, True, True)
    links = graph[first][:, first]
    neighbours, starts = links.indices.tolist(), links.indptr.tolist()
    barred = (sizes > routing.LARGEST_BLOCK).tolist()
    for k in np.lexsort((first, np.diff(graph.indptr)[first])).tolist():
        if not barred[k]:
            for other in neighbours[starts[k] : starts[k + 1]]:
                barred[other] = True
            barred[k] = False
    kept = np.array(barred)[block]
    if kept.sum() <= routing.LARGEST_BLOCK:
        block[kept] = 0
    else:
        # Blocks are padded to one size, so split the kept ones that exceed the commonest size.
        size = min(np.bincount(sizes[block[kept]]).argmax(), routing.LARGEST_BLOCK)
        block[kept] = block[kept] * block.size + ranks(block)[kept] // size
    for side in (kept, ~kept):
        block[side] = np.unique(block[side], return_inverse=True)[1]
    return block, kept
