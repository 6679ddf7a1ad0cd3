"""Move arrays, or anything that can be sliced, into a rank's fields and back."""

import numpy as np

from ..domain import GridDomain
from ..domain.grid.decomposition import Box
from ..parallel import collective
from ..parallel.communicator import Communicator
from .checks import require_real
from .types import Sliceable


def take(
    source: Sliceable,
    box: Box | None,
    comm: Communicator,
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
    if comm is None and type(values) is np.ndarray:
        return values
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


def with_channels[T](
    values: tuple[T, ...],
    axis: int | None,
    entry: T = slice(None),  # type: ignore[assignment]
) -> tuple[T, ...]:
    """Return a box or a shape of the grid with `entry` put in at the channel `axis`, if any."""
    return values if axis is None else (*values[:axis], entry, *values[axis:])


def read(
    domain: GridDomain,
    source: Sliceable,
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
    values = values[np.newaxis] if axis is None else np.moveaxis(values, axis, 0)
    with collective(domain.layout.comm):
        field = _field(domain, np.asarray(values), precision(values.dtype), pairs)
        if scaled and full_scale(values.dtype) != 1:
            field /= full_scale(values.dtype)
    domain.exchange(field)
    if not isinstance(values, np.ma.MaskedArray):
        return field
    with collective(domain.layout.comm):
        mask = np.ma.getmaskarray(values)
        mask = _field(domain, mask.repeat(2, axis=0) if pairs else mask, np.dtype(bool))
    if domain.layout.comm is not None:
        numbers = mask.astype(np.float32)  # only floating-point fields can be exchanged
        domain.exchange(numbers)
        mask = numbers != 0
    return np.ma.array(field, mask=mask)


def _field(
    domain: GridDomain, values: np.ndarray, dtype: np.dtype, pairs: bool = False
) -> np.ndarray:
    """Return a field with `values` on the owned cells; with `pairs`, their parts as channels."""
    if domain.box == domain.block and not pairs:
        usable = values.dtype == dtype and values.flags.carray
        return values if usable else np.array(values, dtype, order="C")
    field = np.zeros((2 * len(values) if pairs else len(values), *domain.space.shape), dtype)
    owned = field[:, *domain.owned]
    if pairs:
        owned[::2] = values.real
        owned[1::2] = values.imag
    else:
        owned[...] = values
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
        # Along its own axis a component has one more face than there are cells.
        box = list(domain.box)
        box[axis] = slice(box[axis].start, box[axis].stop + 1)
        lengths = list(domain.shape)
        lengths[axis] += 1
        shape = with_channels(tuple(lengths), channel_axis, part.shape[channel_axis or 0])
        wholes.append(gather(domain, part, with_channels(tuple(box), channel_axis), shape))
    return tuple(wholes)
