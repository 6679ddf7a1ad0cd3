"""Move arrays, or anything that can be sliced, into a rank's fields and back."""

from typing import Any

import numpy as np

from ..domain import GridDomain
from ..domain.grid.decomposition import Box
from ..parallel import collective
from .checks import require_real


def take(
    source: Any,
    box: Box | None,
    comm: Any,
    name: str = "the image",
    holes: bool = False,
    pairs: bool = False,
) -> np.ndarray:
    """Return this rank's `box` of `source`, or nothing for None, in one type on all ranks.

    Only a slice tells its type and its mask: a lazy array may declare the type that it has on disk.
    If any rank finds masked values, all return a masked array, or without `holes` all raise.
    Complex values need `pairs`.
    """
    with collective(comm):
        values = np.zeros(0, bool) if box is None else np.asanyarray(source[box])
        require_real(values, name, pairs)
    mine = (values.dtype, bool(np.ma.is_masked(values)))
    dtypes, masked = zip(*([mine] if comm is None else comm.allgather(mine)), strict=True)
    if any(masked) and not holes:
        raise ValueError(f"{name} has masked values; fe_ddtv.inpaint fills in those of an image")
    plain = np.asarray(values, np.result_type(*dtypes) if len(set(dtypes)) > 1 else None)
    return np.ma.array(plain, mask=np.ma.getmaskarray(values)) if any(masked) else plain


def precision(dtype: np.dtype) -> np.dtype:
    """Return the type of the answer for data of `dtype`."""
    return np.dtype(np.float32 if dtype.char in "fF" else np.float64)


def full_scale(dtype: np.dtype) -> int:
    """Return the sample that stands for 1: the maximum of an 8- or 16-bit integer type."""
    return int(np.iinfo(dtype).max) if dtype.kind in "ui" and dtype.itemsize <= 2 else 1


def with_channels(values: tuple[Any, ...], axis: int | None, entry: Any = slice(None)) -> Any:
    """Return a box or a shape of the grid with `entry` put in at the channel `axis`, if any."""
    return values if axis is None else (*values[:axis], entry, *values[axis:])


def read(
    domain: GridDomain,
    source: Any,
    axis: int | None = None,
    scaled: bool = True,
    name: str = "the image",
    holes: bool = False,
    pairs: bool = False,
) -> np.ndarray:
    """Return the rank's cell field of `source`, which it may share memory with.

    Each rank slices only its own box. `axis` is that of the channels. If `scaled`, 8- and 16-bit
    integers are divided by their maximum. `name` and `holes` are as for `take`. With `pairs`,
    each value becomes two channels: its real and its imaginary part.
    """
    values = take(source, with_channels(domain.box, axis), domain.layout.comm, name, holes, pairs)
    if pairs:
        values, axis = (values[np.newaxis], 0) if axis is None else (values, axis)
        values, parts = values.real.repeat(2, axis), values.imag
        np.asarray(values).swapaxes(0, axis)[1::2] = np.asarray(parts).swapaxes(0, axis)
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


def gather(domain: GridDomain, part: np.ndarray, box: Box, shape: tuple[int, ...]) -> np.ndarray:
    """Return on every rank the array of `shape` whose `box` is this rank's `part`."""
    comm = domain.layout.comm
    if comm is None:
        return part
    whole = np.empty(shape, part.dtype)
    for rank, theirs in enumerate(comm.allgather(box)):
        piece = np.array(part, order="C") if rank == comm.rank else np.empty_like(whole[theirs])
        domain.layout.broadcast(piece, rank)
        whole[theirs] = piece
    return whole


def gather_fluxes(
    domain: GridDomain, parts: tuple[np.ndarray, ...], channel_axis: int | None
) -> tuple[np.ndarray, ...]:
    """Return on every rank the whole of each rank's `fluxes`."""
    wholes = []
    for axis, part in enumerate(parts):
        box = tuple(slice(s.start, s.stop + (a == axis)) for a, s in enumerate(domain.box))
        shape = tuple(n + (a == axis) for a, n in enumerate(domain.shape))
        shape = with_channels(shape, channel_axis, part.shape[channel_axis or 0])
        wholes.append(gather(domain, part, with_channels(box, channel_axis), shape))
    return tuple(wholes)
