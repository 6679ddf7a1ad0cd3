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
    lazy = hasattr(image, "shape") and isinstance(getattr(image, "dtype", None), np.dtype)
    image = image if lazy else np.asanyarray(image)
    _require_real(image, name)
    if 0 in image.shape:
        raise ValueError(f"{name} is empty: its shape is {tuple(image.shape)}")
    return image


def _require_real(array: Any, name: str) -> None:
    if array.dtype.kind not in "buif":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")


def take(
    source: Any, box: Box | None, comm: Any, name: str = "the image", holes: bool = False
) -> np.ndarray:
    """Return this rank's `box` of `source`, or nothing for None, in one type on all ranks.

    Only a slice tells its type and its mask: a lazy array may declare the type that it has on disk.
    If any rank finds masked values, all return a masked array, or without `holes` all raise.
    """
    with collective(comm):
        values = np.zeros(0, bool) if box is None else np.asanyarray(source[box])
        _require_real(values, name)
    mine = (values.dtype, bool(np.ma.is_masked(values)))
    dtypes, masked = zip(*([mine] if comm is None else comm.allgather(mine)), strict=True)
    if any(masked) and not holes:
        raise ValueError(f"{name} has masked values; fe_ddtv.inpaint fills in those of an image")
    plain = np.asarray(values, np.result_type(*dtypes) if len(set(dtypes)) > 1 else None)
    return np.ma.array(plain, mask=np.ma.getmaskarray(values)) if any(masked) else plain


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


def checked_axis(channel_axis: Any, shape: tuple[int, ...]) -> int | None:
    """Return the channel axis as a non-negative number, if the other axes make a grid."""
    ndim = len(shape)
    if channel_axis is not None:
        if isinstance(channel_axis, bool) or not isinstance(channel_axis, int | np.integer):
            raise TypeError(f"channel_axis must be a whole number or None, not {channel_axis!r}")
        if not -ndim <= channel_axis < ndim:
            raise ValueError(f"channel_axis is {channel_axis}, but the image has shape {shape}")
    if not 1 <= ndim - (channel_axis is not None) <= 3:
        raise ValueError(
            f"the image must have 1, 2 or 3 axes, besides any channel_axis; its shape is {shape}"
        )
    return None if channel_axis is None else int(channel_axis) % ndim


def with_channels(values: tuple[Any, ...], axis: int | None, entry: Any = slice(None)) -> Any:
    """Return a box or a shape of the grid with `entry` put in at the channel `axis`, if any."""
    return values if axis is None else (*values[:axis], entry, *values[axis:])


def shaped(field: np.ndarray, axis: int | None) -> np.ndarray:
    """Return a view of a field with its channels at `axis`, or without any."""
    return field[0] if axis is None else np.moveaxis(field, 0, axis)


def read(
    domain: GridDomain,
    source: Any,
    axis: int | None = None,
    scaled: bool = True,
    name: str = "the image",
    holes: bool = False,
) -> np.ndarray:
    """Return the rank's cell field of `source`, which it may share memory with.

    Each rank slices only its own box. `axis` is that of the channels. If `scaled`, 8- and 16-bit
    integers are divided by their maximum. `name` and `holes` are as for `take`.
    """
    values = take(source, with_channels(domain.box, axis), domain.layout.comm, name, holes)
    field = _field(domain, np.asarray(values), axis, scaled)
    if np.ma.isMaskedArray(values):
        return np.ma.array(field, mask=_field(domain, np.ma.getmaskarray(values), axis, False))
    return field


def _field(domain: GridDomain, values: np.ndarray, axis: int | None, scaled: bool) -> np.ndarray:
    dtype = precision(values.dtype)
    with collective(domain.layout.comm):
        values = values[np.newaxis] if axis is None else np.moveaxis(values, axis, 0)
        if domain.box == domain.block:
            field = np.require(values, dtype, ["C", "W", "A"])
        else:
            field = np.zeros((len(values), *domain.space.shape), dtype)
            field[(..., *domain.owned)] = values
        if scaled and full_scale(values.dtype) != 1:
            field /= full_scale(values.dtype)
    domain.exchange(field)
    return field


def check_output(out: Any, shape: tuple[int, ...]) -> None:
    """Refuse, before the solve, an `out` that cannot take the answer."""
    if not hasattr(out, "shape") or not hasattr(out, "__setitem__"):
        raise TypeError(f"out must be an array, not {type(out).__name__}")
    if tuple(out.shape) != shape:
        raise ValueError(f"out has shape {tuple(out.shape)}, but the answer has shape {shape}")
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


def fluxes(
    field: Callable[[], np.ndarray], owned: Box, channel_axis: int | None
) -> tuple[np.ndarray, ...]:
    """Return, per axis, the fluxes of a face field on all faces of the cells `owned`."""
    p, components = field(), []
    for axis, side in enumerate(owned):
        faces = (*owned[:axis], slice(max(side.start - 1, 0), side.stop), *owned[axis + 1 :])
        boundary = [(int(a == axis and side.start == 0), 0) for a in range(len(owned))]
        padded = np.pad(p[axis][(..., *faces)], [(0, 0), *boundary])
        components.append(shaped(padded, channel_axis))
    return tuple(components)


def gather_fluxes(
    domain: GridDomain, parts: tuple[np.ndarray, ...], channel_axis: int | None
) -> tuple[np.ndarray, ...]:
    """Return on every rank the whole of each rank's `fluxes`."""
    wholes = []
    for axis, part in enumerate(parts):
        box = tuple(slice(s.start, s.stop + (a == axis)) for a, s in enumerate(domain.box))
        shape = tuple(n + (a == axis) for a, n in enumerate(domain.shape))
        shape = with_channels(shape, channel_axis, domain.space.channels)
        wholes.append(gather(domain, part, with_channels(box, channel_axis), shape))
    return tuple(wholes)
