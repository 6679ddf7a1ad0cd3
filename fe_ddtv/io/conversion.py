"""What an output file will be: the input's header, as far as the chosen format can hold it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .field import Field
from .formats import FORMATS, Format
from .picture import FRAMES, Encoding, FileError, Picture, note, representable, size

_INSTEAD = "write a .tif or .npy file instead"


def plan(
    field: Field, path: Path, format: str, dtype: str | None, labels: bool, folder: bool
) -> tuple[Picture, list[int | None]]:
    """Return the header of the output, and for each of its axes the picture's axis, if any.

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
    source, kind = field.picture, FORMATS[format]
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
    if lost:
        note(f"{kind.title} cannot hold {' or '.join(lost)} of {source.path}")
    if dropped := source.lost + (() if target.native else source.inherited):
        note(f"{path} will lack {' and '.join(dropped)} of {source.path}")
    target = replace(target, nodata=nodata)
    if format == "jpeg":
        note(f"JPEG is lossy: {path} will hold only an approximation of the result")
    return target, order


def _without_extras(target: Picture, field: Field, kind: Format) -> tuple[Picture, list[str]]:
    """Return the header without what the format cannot hold, and the names of that."""
    lost = []
    ordinary = target.alpha == "straight" or target.format == "tiff"
    if target.alpha == "premultiplied" and target.format == "png":
        raise FileError(f"PNG cannot hold premultiplied alpha; {_INSTEAD}")
    if target.alpha == "unknown" and not ordinary or target.alpha and "alpha" not in kind.keeps:
        lost.append("the extra sample of unknown meaning" if target.alpha == "unknown" else "alpha")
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


def _arranged(
    target: Picture, field: Field, kind: Format, labels: bool
) -> tuple[Picture, list[int | None]]:
    """Keep the axes within a family of formats; else put them as the new format expects."""
    source = field.picture
    lengths = dict(enumerate(source.shape))
    channel = None if field.channel_axis is None else field.kept[field.channel_axis]
    if source.alpha:
        samples = source.axes.index("S")
        lengths[samples] -= not target.alpha
        if channel is None and target.alpha:
            channel = samples
    arrays = kind.blockwise and FORMATS[source.format].blockwise
    same = arrays or (target.format == source.format and len(source.shape) > 1)
    # ITK knows time only as a fourth axis.
    same &= not (kind.module_name == "itk" and field.frames and "Z" not in source.axes)

    order: list[int | None]
    if same and not (labels and channel is not None):
        order = [a for a, letter in enumerate(source.axes) if letter != "S" or lengths[a] > 1]
        axes = "".join(source.axes[axis] for axis in order if axis is not None)
        unnamed = target.format != source.format and "?" in axes
        if unnamed and len(order) == field.ndim and len(field.space) < 4:
            letters = iter("ZYX"[-len(field.space) :])
            axes = "".join("C" if axis == channel else next(letters) for axis in order)
    else:
        if same and source.format != "nifti":
            plain = source.format == "tiff" and not {"ome", "imagej"} & set(source.native)
            target = target if plain else replace(target, native={})
        order = [axis for axis in field.space if axis != channel]
        if source.origin is not None and "affine" in kind.keeps:
            # NIfTI has x first, and the others last.
            order = [source.axes.index(letter) for letter in "ZYX" if letter in source.axes]
            order = order[::-1] if target.format == "nifti" else order
        if len(order) == 1 and (kind.channels or target.format == "tiff"):
            order.insert(0, None)
        if field.frames and kind.module_name == "itk":  # time is the fourth axis
            order = [None] * (3 - len(order)) + order
        axes = "TZYX"[-len(order) :]
        if channel is not None and not labels:
            before = sum(axis < channel for axis in field.space)
            planes = target.format == "tiff" and before <= len(field.space) - 2
            stays = source.axes[channel] != "S" and (planes or kind.blockwise)
            at = before if stays else len(order)
            order.insert(at, channel)
            axes = axes[:at] + ("C" if stays else "S") + axes[at:]
            if not stays and not target.colour and lengths[channel] == 3:
                target = replace(target, colour="rgb")
        at = len(axes.strip("SC")) if target.format == "nifti" else 0
        order[at:at] = field.frames
        axes = axes[:at] + "".join(_frame_letters(source, field.frames)) + axes[at:]
    per_axis: tuple[Any, ...] = (source.spacing, source.directions)
    spacing, directions = (
        values and tuple(None if a is None else values[a] for a in order) for values in per_axis
    )
    shape = tuple(1 if axis is None else lengths[axis] for axis in order)
    return replace(target, shape=shape, axes=axes, spacing=spacing, directions=directions), order


def _frame_letters(source: Picture, frames: list[int]) -> list[str]:
    """Return the frames' own letters, or for those that ``--axes`` has made, new ones."""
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
    channels = target.shape[-1] - bool(target.alpha) if "S" in target.axes else 1
    if channels not in kind.channels:
        raise FileError(f"{kind.title} cannot hold {channels} channels; {_INSTEAD}")


def _encoding(target: Picture, field: Field, kind: Format, dtype: str | None) -> Encoding:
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
        bits_fit = stored.kind != "b" or "S" not in target.axes or kind.blockwise
        if (not kind.dtypes or stored.name in kind.dtypes) and bits_fit:
            dtype = stored.name
        else:
            dtype = "uint8" if stored.itemsize == 1 else kind.dtypes[-1]
            forced = stored.kind != "b"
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


def _check_range(field: Field, result: Encoding, kind: Format, noisy: bool) -> None:
    """Refuse data that clipping would destroy. Noise may take floats somewhat beyond 0 to 1."""
    encoding = field.picture.encoding
    if not noisy and encoding.dtype.kind == "u" and encoding.white > 1:
        return
    samples = field.samples(...)
    samples = samples[np.isfinite(samples) & ~field.picture.is_nodata(samples)]
    if not samples.size:
        return
    ends = np.sort(encoding.decode(np.array([samples.min(), samples.max()])))
    top = result.limits[1] / result.white
    margin = 2 * top if noisy else 0
    if ends[0] < -margin or ends[1] > top + margin:
        scale = 1 if noisy else encoding.white
        raise FileError(
            f"{field.picture.path} has values from {ends[0] * scale:g} to {ends[1] * scale:g}, "
            f"and {kind.title} can hold only 0 to {top * scale:g}; {_INSTEAD}"
        )
