"""Move arrays, or anything that can be sliced, into a rank's fields and back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .domain import GridDomain
from .domain.decomposition import Box
from .parallel import collective


def sliceable(image: Any, name: str = "the image") -> Any:
    """Return `image` as something with a shape, a real dtype and slicing; read nothing of it."""
    if isinstance(image, np.ma.MaskedArray) and np.ma.is_masked(image):
        raise ValueError(f"{name} has masked values; to fill them in use fe_ddtv.inpaint")
    lazy = hasattr(image, "shape") and isinstance(getattr(image, "dtype", None), np.dtype)
    image = image if lazy and not isinstance(image, np.ndarray) else np.asarray(image)
    if image.dtype.kind not in "buif":
        raise TypeError(f"{name} must hold real numbers, not {image.dtype}")
    if 0 in image.shape:
        raise ValueError(f"{name} is empty: its shape is {tuple(image.shape)}")
    return image


def precision(dtype: np.dtype) -> np.dtype:
    """Return the type of the answer for data of `dtype`."""
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize == 4 else np.float64)


def full_scale(dtype: np.dtype) -> int:
    """Return the sample that stands for 1: the maximum of an 8- or 16-bit integer type."""
    return int(np.iinfo(dtype).max) if dtype.kind in "ui" and dtype.itemsize <= 2 else 1


def checked_spacing(spacing: Any, ndim: int) -> tuple[float, ...]:
    """Return a positive cell size per axis."""
    try:
        sizes = np.broadcast_to(np.asarray(1.0 if spacing is None else spacing, float), (ndim,))
    except (TypeError, ValueError):
        raise ValueError(f"spacing must be a number or {ndim} numbers, not {spacing!r}") from None
    if not np.all(np.isfinite(sizes) & (sizes > 0)):
        raise ValueError(f"spacing must be positive and finite, but is {spacing!r}")
    return tuple(sizes.tolist())


def read(domain: GridDomain, source: Any) -> np.ndarray:
    """Return the rank's cell field of `source`, which it may share memory with.

    Each rank slices only its own box. 8- and 16-bit integers are divided by their maximum.
    """
    dtype = precision(source.dtype)
    with collective(domain.layout.comm):
        values = np.asarray(source[domain.box])
        if domain.box == domain.block:
            field = np.require(values, dtype, ["C", "W", "A"]).reshape(domain.space.cell_shape)
        else:
            field = domain.space.cells(dtype)
            field[(0, *domain.owned)] = values
        if full_scale(source.dtype) != 1:
            field /= full_scale(source.dtype)
    domain.exchange(field)
    return field


def check_output(out: Any, shape: tuple[int, ...]) -> None:
    """Refuse, before the solve, an `out` that cannot take the answer."""
    if not hasattr(out, "shape") or not hasattr(out, "__setitem__"):
        raise TypeError(f"out must be an array, not {type(out).__name__}")
    if tuple(out.shape) != shape:
        raise ValueError(f"out has shape {tuple(out.shape)}, but the image has shape {shape}")
    if np.dtype(getattr(out, "dtype", float)).kind != "f":
        raise TypeError(f"out must hold floating-point numbers, not {out.dtype}")
    if isinstance(out, np.ndarray) and not out.flags.writeable:
        raise ValueError("out is read-only")


def gather(domain: GridDomain, part: np.ndarray, box: Box, shape: tuple[int, ...]) -> np.ndarray:
    """Return on every rank the array of `shape` whose `box` is this rank's `part`."""
    comm = domain.layout.comm
    if comm is None:
        return part
    whole = np.empty(shape, part.dtype)
    for rank, theirs in enumerate(comm.allgather(box)):
        piece = np.array(part, order="C") if rank == comm.rank else np.empty_like(whole[theirs])
        comm.Bcast(piece, root=rank)
        whole[theirs] = piece
    return whole


def fluxes(field: Callable[[], np.ndarray], owned: Box) -> tuple[np.ndarray, ...]:
    """Return, per axis, the fluxes of a face field on all faces of the cells `owned`."""
    p, components = field(), []
    for axis, side in enumerate(owned):
        faces = (*owned[:axis], slice(max(side.start - 1, 0), side.stop), *owned[axis + 1 :])
        boundary = [(int(a == axis and side.start == 0), 0) for a in range(len(owned))]
        components.append(np.pad(p[axis, 0][faces], boundary))
    return tuple(components)


def gather_fluxes(domain: GridDomain, parts: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    """Return on every rank the whole of each rank's `fluxes`."""
    return tuple(
        gather(
            domain,
            part,
            tuple(slice(s.start, s.stop + (a == axis)) for a, s in enumerate(domain.box)),
            tuple(n + (a == axis) for a, n in enumerate(domain.shape)),
        )
        for axis, part in enumerate(parts)
    )
