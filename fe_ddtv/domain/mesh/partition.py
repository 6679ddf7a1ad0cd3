"""Cut a mesh into subdomains, and share the subdomains out to ranks."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from ...parallel import collective
from ...parallel.communicator import Ranks, Route
from ...parallel.petsc import petsc

# The default size of a subdomain: what a local solver keeps in cache.
_CELLS = 16_384
_SCOTCH_THREADS = "SCOTCH_PTHREAD_NUMBER"


class Adjacency(NamedTuple):
    """One rank's rows of a mesh whose cells are numbered rank by rank.

    Attributes
    ----------
    volumes
        Per cell.
    neighbours, areas
        A row per cell, padded with -1 and 0 to the same width on all ranks: the cells that it
        touches, and the area that it shares with each.
    """

    volumes: np.ndarray
    neighbours: np.ndarray
    areas: np.ndarray


#: The subdomain of each of a rank's rows, and the rank that works on each subdomain.
Partition = tuple[np.ndarray, np.ndarray]


def partition(
    cells: Adjacency, starts: np.ndarray, subdomains: int | np.ndarray | None, layout: Ranks
) -> Partition:
    """Cut the mesh by a count or by labels, so that every rank has a subdomain."""
    if starts[-1] < layout.size:
        raise ValueError(f"the mesh has {starts[-1]} cells, too few for {layout.size} ranks")
    rows = np.arange(starts[layout.rank], starts[layout.rank + 1])
    if not np.diff(starts).all():
        # Even shares of the same numbering keep most neighbours together.
        starts = starts[-1] * np.arange(layout.size + 1) // layout.size
    # Rows arrive in the order of their numbers.
    route = Route(layout, np.searchsorted(starts, rows, "right") - 1, rows)
    if isinstance(subdomains, np.ndarray):
        labels, owners = by_label(route.send(subdomains), layout)
    else:
        labels, owners = by_count(route.send(cells.neighbours), starts, subdomains, layout)
    return route.fetch(labels), owners


def by_count(
    neighbours: np.ndarray, starts: np.ndarray, count: int | None, layout: Ranks
) -> Partition:
    """Let each rank cut its own cells into its share of `count` subdomains, and keep them."""
    if count is None:
        each = max(round(starts[-1] / layout.size / _CELLS), -(-4 // layout.size))
        count = min(each * layout.size, starts[-1])
    if count > starts[-1]:
        raise ValueError(f"more subdomains ({count}) than cells ({starts[-1]})")
    if count < layout.size:
        raise ValueError(f"{layout.size} ranks need as many subdomains, but there are {count}")
    # One each, and the rest in proportion to the cells that are left.
    spare = starts - np.arange(len(starts))
    shares = 1 + np.diff(((count - layout.size) * spare + spare[-1] // 2) // max(spare[-1], 1))
    with collective(layout.comm):
        parts = _cut(neighbours - starts[layout.rank], int(shares[layout.rank]))
    return parts + shares[: layout.rank].sum(), np.repeat(np.arange(layout.size), shares)


def _cut(neighbours: np.ndarray, count: int) -> np.ndarray:
    """Return a part for each cell, with few faces between parts and no part empty."""
    from scipy.sparse import csgraph, csr_array

    size = len(neighbours)
    if count == 1:
        return np.zeros(size, int)
    PETSc = petsc("a graph partition")
    inside = (neighbours >= 0) & (neighbours < size)
    rows = np.append(0, inside.sum(axis=1).cumsum()).astype(PETSc.IntType)
    columns = neighbours[inside].astype(PETSc.IntType)
    graph = csr_array((np.ones(len(columns)), columns, rows), (size, size))
    kinds = [name for name in ("ptscotch", "parmetis") if PETSc.Sys.hasExternalPackage(name)]
    if kinds and graph.nnz:
        matrix = PETSc.Mat().createAIJ(size, csr=(rows, columns, graph.data), comm=PETSc.COMM_SELF)
        partitioner = PETSc.MatPartitioning().create(PETSc.COMM_SELF)
        result = PETSc.IS()
        partitioner.setAdjacency(matrix)
        partitioner.setType(kinds[0])
        # petsc4py has no other way to set the number of parts.
        partitioner.setOptionsPrefix("fe_ddtv_")
        PETSc.Options()["fe_ddtv_mat_partitioning_nparts"] = count
        partitioner.setFromOptions()
        del PETSc.Options()["fe_ddtv_mat_partitioning_nparts"]
        with _repeatable_scotch(str(PETSc.__file__)):
            partitioner.apply(result)
        parts = result.getIndices().astype(int)
        for made in (result, partitioner, matrix):
            made.destroy()
        if np.bincount(parts, minlength=count).all():
            return parts
    # Bands of a breadth-first order have longer borders, but are never empty.
    parts = np.empty(size, int)
    parts[csgraph.reverse_cuthill_mckee(graph, True)] = np.arange(size) * count // size
    return parts


@contextmanager
def _repeatable_scotch(library: str) -> Iterator[None]:
    """Make the Scotch that a `library` is linked to, if there is one, cut a graph as it did before.

    Its random numbers run on from one partition to the next, Firedrake's included, and its threads
    race. The subdomains, and with them the iterates, would then differ from run to run.
    """
    with suppress(OSError, AttributeError):
        ctypes.CDLL(library).SCOTCH_randomReset()
    threads = os.environ.get(_SCOTCH_THREADS)
    os.environ[_SCOTCH_THREADS] = "1"
    try:
        yield
    finally:
        if threads is None:
            del os.environ[_SCOTCH_THREADS]
        else:
            os.environ[_SCOTCH_THREADS] = threads


def by_label(labels: np.ndarray, layout: Ranks) -> Partition:
    """Make a subdomain of each label, and give it whole to a rank near its cells.

    If there are fewer labels than ranks, they are also cut where the ranks meet.
    """
    if layout.max(np.any(~np.isfinite(labels) | (labels != np.rint(labels)))):
        raise ValueError("the labels of ddtv_subdomains must be whole numbers")
    mine, local, counts = np.unique(labels, return_inverse=True, return_counts=True)
    seen = layout.gather(mine)
    ranks = np.repeat(np.arange(layout.size), [len(part) for part in seen])
    names, which = np.unique(np.concatenate(seen), return_inverse=True)
    if len(names) < layout.size:
        return local + np.searchsorted(ranks, layout.rank), ranks
    counts = np.concatenate(layout.gather(counts))
    sizes = np.bincount(which, counts)
    # Line the labels up by where their cells are, and cut the line into equal loads, none empty.
    order = np.argsort(np.bincount(which, counts * ranks) / sizes, kind="stable")
    middles = np.cumsum(sizes[order]) - sizes[order] / 2
    k = np.arange(layout.size)
    firsts = np.searchsorted(middles, sizes.sum() * k / layout.size)
    firsts = np.minimum(np.maximum.accumulate(firsts - k), len(names) - layout.size) + k
    owners = np.empty(len(names), int)
    owners[order] = np.searchsorted(firsts, np.arange(len(names)), "right") - 1
    return np.searchsorted(names, labels), owners


def colouring(touching: np.ndarray, count: int, layout: Ranks) -> np.ndarray:
    """Return a colour per subdomain, given the pairs that this rank sees touch.

    Two subdomains differ in colour if they touch each other or a third, so that no cell is in the
    patches of both.
    """
    from scipy.sparse import csr_array, eye_array

    pairs = np.concatenate(layout.gather(np.unique(touching, axis=0)))
    near = csr_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
    near = near + near.T + eye_array(count)
    conflicts = csr_array(near @ near)
    colours = np.full(count, -1)
    for k, others in enumerate(np.split(conflicts.indices, conflicts.indptr[1:-1])):
        colours[k] = min(set(range(len(others))) - set(colours[others].tolist()))
    return colours
