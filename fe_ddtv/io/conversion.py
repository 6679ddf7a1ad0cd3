"""What an output file will be: the input's header, as far as the chosen format can hold it."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from .field import Field
from .formats import FORMATS, Format
from .picture import FRAMES, Encoding, FileError, Picture, note, representable, size

_INSTEAD = "write a .tif or .npy file instead"

#: For each axis of the output, the input picture's axis, or None for a new axis of length 1.
Order = list[int | None]


def plan(
    field: Field, path: Path, format: str, dtype: str | None, labels: bool, folder: bool
) -> tuple[Picture, Order]:
    """Return the header of the output, and the `Order` of its axes.

    What the format would make wrong is refused, and what it would lose is noted.

    Parameters
    ----------
    field, path, format
        The input, the destination and its format.
    dtype
        The sample type that the user asked for.
    labels
        Whether the result is a segmentation: 0 or 255 in each cell.
    folder
        Whether to write a file for each slice.
    """
    source = field.picture
    kind = FORMATS[format]
    if format == "dicom" or path.suffix.lower() in (".nhdr", ".mhd"):
        raise FileError(f"{path} is of a kind that is only read; write .nrrd, .mha or .nii instead")
    target = replace(source, path=path, format=format, slices=source.slices if folder else ())
    if labels:
        encoding = Encoding.usual(dtype or np.uint8)
        target = replace(
            target, encoding=encoding, colour=None, alpha=None, profile=None, nodata=()
        )
    if format != source.format or (source.slices and not folder):
        target = replace(target, native={})
    elif format in ("hdf5", "zarr"):
        target = replace(
            target, native=source.native | {"encoding": source.encoding, "labels": labels}
        )
    target, lost = _without_extras(target, field, kind)
    target, order = _arranged(target, field, kind, labels)
    if format == "mrc" and set(target.axes) - set("ZYX") and target.format != source.format:
        raise FileError(f"MRC cannot hold channels or frames; {_INSTEAD}")
    if kind.channels:
        _check_flat(target, kind)
    if not labels:
        target = replace(target, encoding=_encoding(target, field, kind, dtype))
    nodata = representable(target.nodata, target.encoding.dtype) if "nodata" in kind.keeps else ()
    if len(nodata) < len(target.nodata):
        lost.append(f"the no-data value {target.nodata[0]:g}")
    target = replace(target, nodata=nodata)
    _note_losses(source, target, lost)
    return target, order


def _note_losses(source: Picture, target: Picture, lost: list[str]) -> None:
    """Tell the user what the output will lack. `lost` names what its format cannot hold."""
    if lost:
        note(f"{FORMATS[target.format].title} cannot hold {' or '.join(lost)} of {source.path}")
    dropped = source.lost
    if not target.native:
        dropped += source.inherited
    if dropped:
        note(f"{target.path} will lack {' and '.join(dropped)} of {source.path}")
    if target.format == "jpeg":
        note(f"JPEG is lossy: {target.path} will hold only an approximation of the result")


def _without_extras(target: Picture, field: Field, kind: Format) -> tuple[Picture, list[str]]:
    """Return the header without what the format cannot hold, and the names of what is lost."""
    lost = []
    if target.alpha == "premultiplied" and target.format == "png":
        raise FileError(f"PNG cannot hold premultiplied alpha; {_INSTEAD}")
    if target.alpha == "unknown" and target.format != "tiff":
        lost.append("the extra sample of unknown meaning")
        target = replace(target, alpha=None)
    elif target.alpha and "alpha" not in kind.keeps:
        lost.append("alpha")
        target = replace(target, alpha=None)
    if target.profile and "profile" not in kind.keeps:
        lost.append("the colour profile")
    if set(field.spacing) != {1} and target.spacing and "spacing" not in kind.keeps:
        lost.append("the spacing")
    if target.origin is not None and "affine" not in kind.keeps:
        lost.append("the affine")
    if target.exif and "exif" not in kind.keeps:
        lost.append("EXIF")
    if target.valid is not None and target.format != "tiff":
        lost.append("the mask")
    return target, lost


def _arranged(target: Picture, field: Field, kind: Format, labels: bool) -> tuple[Picture, Order]:
    """Keep the axes within a family of formats; else put them as the new format expects."""
    source = field.picture
    lengths = list(source.shape)
    channel = None if field.channel_axis is None else field.kept[field.channel_axis]
    if source.alpha:
        samples = source.axes.index("S")
        if not target.alpha:
            lengths[samples] -= 1
        elif channel is None:
            channel = samples

    same_family = _same_family(target, field, kind)
    # A segmentation has no channels.
    if same_family and not (labels and channel is not None):
        order, axes = _own_axes(target, field, lengths, channel)
    else:
        if same_family and _native_describes_axes(source):
            target = replace(target, native={})
        if source.origin is not None and "affine" in kind.keeps:
            space, frames, channel = _roles_under_affine(target, field, kind, channel, labels)
        else:
            space = [axis for axis in field.space if axis != channel]
            frames = field.frames
        order, axes = _spatial_axes(target, kind, space, bool(frames))
        if channel is not None and not labels:
            at = _place_of_planes(target, field, kind, channel)
            if at is not None:
                order.insert(at, channel)
                axes = axes[:at] + "C" + axes[at:]
            else:
                order.append(channel)
                axes += "S"
                if not target.colour and lengths[channel] == 3:
                    target = replace(target, colour="rgb")
        # NIfTI has frames after space, and the other formats have them first.
        at = len(axes.strip("SC")) if target.format == "nifti" else 0
        order[at:at] = frames
        axes = axes[:at] + "".join(_frame_letters(source, frames)) + axes[at:]

    target = replace(
        target,
        shape=tuple(1 if axis is None else lengths[axis] for axis in order),
        axes=axes,
        spacing=None if source.spacing is None else _reordered(source.spacing, order),
        directions=_reordered(source.directions, order),
    )
    return target, order


def _same_family(target: Picture, field: Field, kind: Format) -> bool:
    """Tell whether the output's format can have its axes in the order of the input's."""
    source = field.picture
    # ITK knows time only as a fourth axis.
    if kind.module_name == "itk" and field.frames and "Z" not in source.axes:
        return False
    if kind.blockwise and FORMATS[source.format].blockwise:
        return True
    return target.format == source.format and len(source.shape) > 1


def _native_describes_axes(source: Picture) -> bool:
    """Tell whether a picture's `native` metadata would be wrong for an output with other axes."""
    if source.format == "tiff":
        return "ome" in source.native or "imagej" in source.native
    return source.format != "nifti"


def _own_axes(
    target: Picture, field: Field, lengths: list[int], channel: int | None
) -> tuple[Order, str]:
    """Return the input's axes and their letters. A new format gets letters for unnamed axes."""
    source = field.picture
    kept = [axis for axis, letter in enumerate(source.axes) if letter != "S" or lengths[axis] > 1]
    axes = "".join(source.axes[axis] for axis in kept)
    unnamed = target.format != source.format and "?" in axes
    if unnamed and len(kept) == field.ndim and len(field.space) < 4:
        letters = iter("ZYX"[-len(field.space) :])
        axes = "".join("C" if axis == channel else next(letters) for axis in kept)
    return list(kept), axes


def _roles_under_affine(
    target: Picture, field: Field, kind: Format, channel: int | None, labels: bool
) -> tuple[list[int], list[int], int | None]:
    """Return the spatial axes, the frames and the channel axis of an output that keeps the affine.

    The affine places the file's own Z, Y and X. So those stay space, and time stays time, whatever
    ``--axes`` or ``--channel-axis`` has made of them for the solve.
    """
    source = field.picture
    space = [source.axes.index(letter) for letter in "ZYX" if letter in source.axes]
    if target.format == "nifti":  # NIfTI has x first, and the other formats have it last
        space.reverse()
    if channel in space:
        if labels:
            raise FileError(
                f"{kind.title} cannot place a segmentation that lacks the spatial axis {channel} "
                f"of {source.path}, which holds the channels; {_INSTEAD}"
            )
        channel = None
    others = [axis for axis in field.space if axis not in space and axis != channel]
    for axis in others:
        if source.axes[axis] not in FRAMES:
            raise FileError(
                f"{kind.title} cannot place axis {axis} of {source.path} in space, since the "
                f"affine gives it no direction; {_INSTEAD}"
            )
    frames = sorted(axis for axis in field.frames + others if axis not in space)
    return space, frames, channel


def _spatial_axes(
    target: Picture, kind: Format, space: list[int], has_frames: bool
) -> tuple[Order, str]:
    """Return the axes `space` with any new axes that the format needs, and their letters."""
    order: Order = list(space)
    if len(order) == 1 and (kind.channels or target.format == "tiff"):  # a picture of one row
        order.insert(0, None)
    if has_frames and kind.module_name == "itk":  # time is the fourth axis
        order = [None] * (3 - len(order)) + order
    return order, "TZYX"[-len(order) :]


def _place_of_planes(target: Picture, field: Field, kind: Format, channel: int) -> int | None:
    """Return where channels stand among the spatial axes, or None if they become pixel samples."""
    if field.picture.axes[channel] == "S":
        return None
    before = sum(axis < channel for axis in field.space)
    fills_pages = target.format == "tiff" and before <= len(field.space) - 2
    return before if fills_pages or kind.blockwise else None


def _reordered[Item](per_axis: tuple[Item, ...], order: Order) -> tuple[Item | None, ...]:
    """Return the input's spacing or directions for the output's axes."""
    if not per_axis:
        return ()
    return tuple(None if axis is None else per_axis[axis] for axis in order)


def _frame_letters(source: Picture, frames: list[int]) -> list[str]:
    """Return the frames' own letters, or new letters for frames that ``--axes`` has made."""
    spare = (letter for letter in FRAMES if letter not in source.axes)
    return [source.axes[a] if source.axes[a] in FRAMES else next(spare) for a in frames]


def _check_flat(target: Picture, kind: Format) -> None:
    """Refuse what a format for plain 2D pictures cannot show."""
    if not set(FRAMES).isdisjoint(target.axes):
        raise FileError(f"{kind.title} cannot hold several frames; {_INSTEAD}")
    if "Z" in target.axes and not target.slices:
        raise FileError(f"{kind.title} cannot hold a volume ({size(target.shape)}); {_INSTEAD}")
    if target.colour == "cmyk":
        if "cmyk" not in kind.keeps or target.shape[-1] != 4:
            raise FileError(f"{kind.title} cannot hold these CMYK colours; {_INSTEAD}")
        return
    channels = 1
    if "S" in target.axes:
        channels = target.shape[-1] - 1 if target.alpha else target.shape[-1]
    if channels not in kind.channels:
        raise FileError(f"{kind.title} cannot hold {channels} channels; {_INSTEAD}")


def _encoding(target: Picture, field: Field, kind: Format, dtype: str | None) -> Encoding:
    """Return how the output stores its values. `dtype` is the type that the user asked for."""
    source = field.picture
    encoding = source.encoding
    if dtype and kind.dtypes and dtype not in kind.dtypes:
        raise FileError(f"{kind.title} cannot hold {dtype} samples; {_INSTEAD}")
    if dtype is None and target.format == source.format:
        return encoding

    if source.format == "nifti" and not encoding.is_usual:  # scaled: pass the true values on
        encoding = Encoding.usual(np.float64)
    stored = encoding.dtype
    forced = False
    if dtype is None:
        dtype = _nearest_dtype(stored, target, kind)
        # Bytes hold all that bits do, so that change needs no note.
        forced = dtype != stored.name and stored.kind != "b"
    result = Encoding.usual(stored if kind.blockwise and dtype == stored.name else dtype)

    if result.dtype.kind in "iu" and stored.kind in "iu":
        if stored.kind == "i" or stored.itemsize > 2 or encoding.white == 1:
            # These are numbers, not shades.
            result = replace(result, white=encoding.white)
        elif encoding.ceiling and dtype == stored.name:
            if kind.channels or target.format == "tiff":
                note(f"samples up to {encoding.ceiling} are stretched to fill {dtype}")
            else:
                result = Encoding.up_to(result.dtype, encoding.ceiling)
    if kind.channels and result.dtype.kind == "u" and stored.kind != "b":
        _check_range(field, result, kind, noisy=stored.kind == "f")
    if forced:
        note(f"{kind.title} cannot hold {stored.name} samples: writing {dtype}")
    return result


def _nearest_dtype(stored: np.dtype, target: Picture, kind: Format) -> str:
    """Return the name of the input's sample type, or of its stand-in if the format lacks it."""
    # A picture of one bit a sample has only one sample in each pixel.
    bits_fit = stored.kind != "b" or "S" not in target.axes or kind.blockwise
    if bits_fit and (not kind.dtypes or stored.name in kind.dtypes):
        return stored.name
    return "uint8" if stored.itemsize == 1 else kind.dtypes[-1]


def _check_range(field: Field, result: Encoding, kind: Format, noisy: bool) -> None:
    """Refuse data that clipping would destroy. Noise may take floats somewhat beyond 0 to 1."""
    encoding = field.picture.encoding
    if not noisy and encoding.dtype.kind == "u" and encoding.white > 1:
        return
    samples = field.samples(...)
    samples = samples[np.isfinite(samples) & ~field.picture.is_nodata(samples)]
    if not samples.size:
        return
    low, high = np.sort(encoding.decode(np.array([samples.min(), samples.max()])))
    _, greatest = result.limits
    top = greatest / result.white
    margin = 2 * top if noisy else 0
    if low < -margin or high > top + margin:
        scale = 1 if noisy else encoding.white
        raise FileError(
            f"{field.picture.path} has values from {low * scale:g} to {high * scale:g}, "
            f"and {kind.title} can hold only 0 to {top * scale:g}; {_INSTEAD}"
        )
