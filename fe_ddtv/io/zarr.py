"""Zarr arrays, groups and OME-Zarr images, block by block."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from .attributes import (
    Calibration,
    axes_named,
    named_attributes,
    names_of,
    read_nodata,
    read_spacing,
    written_attributes,
)
from .picture import (
    FRAMES,
    Encoding,
    FileError,
    Index,
    Picture,
    choose,
    in_one_unit,
    listed,
    representable,
    unit_name,
)


def open_file(path: Path, dataset: str | None) -> Picture:
    """Read the header."""
    array = root = zarr.open(path, mode="r")
    native: dict[str, Any] = {"version": root.metadata.zarr_format}
    names: list[str] = []
    image = None  # the description of an OME-Zarr image
    name = ""
    groups = {}
    if isinstance(root, zarr.Group):
        members = dict(root.members(max_depth=None))
        arrays = {n: member for n, member in members.items() if isinstance(member, zarr.Array)}
        groups = {n: member.attrs.asdict() for n, member in members.items() if n not in arrays}
        names = sorted(arrays)
        native["root"] = root.attrs.asdict()
        image = native["root"].get("ome", native["root"]).get("multiscales", [None])[0]
        if image and dataset is None:
            dataset = image["datasets"][0]["path"]  # the full resolution
        name = names[choose(path, names, dataset, [arrays[n].shape for n in names])]
        native["name"] = name
        array = arrays[name]
    # The output holds only this array, and so only the groups above it.
    native["groups"] = {
        n: attributes for n, attributes in groups.items() if name.startswith(n + "/")
    }

    described = array.metadata.to_dict()
    if "pickle" in str([described.get(k) for k in ("codecs", "filters", "compressor")]).lower():
        raise FileError(f"{path} holds pickled data, which is never loaded")
    native["attributes"] = array.attrs.asdict()
    native["dimensions"] = described.get("dimension_names")
    axes = axes_named(native["dimensions"] or array.attrs.get("_ARRAY_DIMENSIONS"), array.ndim)
    calibration = read_spacing(native["attributes"], axes)
    if image:
        # Only this level is written, so only this level may be announced.
        image["datasets"] = [d for d in image["datasets"] if d["path"] == name]
        if image["datasets"]:
            axes, calibration = _ome_axes(path, image, array.ndim)
        else:
            native["root"] = {}
    encoding = Encoding.usual(array.dtype)
    attributes = native["attributes"]
    native["array"] = array
    fill = array.fill_value
    # Any Zarr array has a fill value. It means no data if it is NaN, and in xarray's version 2.
    is_nan = fill != fill
    if is_nan or (native["version"] == 2 and "_ARRAY_DIMENSIONS" in attributes):
        attributes = {"_FillValue": fill} | attributes
    return Picture(
        path,
        "zarr",
        array.shape,
        encoding,
        axes,
        array.__getitem__,
        nodata=read_nodata(attributes, array.dtype),
        chunks=array.chunks,
        native=native,
        inherited=named_attributes({"": native.get("root"), **native["groups"]}, attributes),
        lost=listed("the other arrays", [other for other in names if other != name]),
        partial=len(names) > 1,
        spacing=calibration.spacing,
        unit=calibration.unit,
    )


def _ome_axes(path: Path, image: dict[str, Any], ndim: int) -> tuple[str, Calibration]:
    """Return the letters of an OME-Zarr image's axes, and the cell size of its first level."""
    given = [a if isinstance(a, dict) else {"name": a} for a in image.get("axes", "tczyx")]
    axes = axes_named([axis["name"] for axis in given], ndim)
    transforms = image["datasets"][0].get("coordinateTransformations", [])
    transforms = transforms + image.get("coordinateTransformations", [])
    scales = [transform["scale"] for transform in transforms if "scale" in transform]
    if not scales or "X" not in axes:
        return axes, Calibration()
    steps = {}
    units = {}
    for letter, step, axis in zip(axes, np.prod(scales, axis=0).tolist(), given, strict=True):
        if letter in "ZYX":
            steps[letter] = step
            units[letter] = unit_name(axis.get("unit"))
    steps, unit = in_one_unit(path, steps, units)
    return axes, Calibration(tuple(map(steps.get, axes)), unit)


@dataclass(frozen=True)
class Chunked:
    """A Zarr array on disk. Ranks whose blocks meet in one of its chunks must take turns."""

    path: Path
    chunks: tuple[int, ...]

    def __getitem__(self, index: Index) -> np.ndarray:
        return zarr.open_array(self.path, mode="r")[index]

    def __setitem__(self, index: Index, block: np.ndarray) -> None:
        zarr.open_array(self.path, mode="r+")[index] = block


def create(path: Path, picture: Picture) -> Chunked:
    """Write the metadata."""
    native = picture.native
    version = native.get("version", 3)
    options = {
        "shape": picture.shape,
        "dtype": picture.encoding.dtype,
        "chunks": _new_chunks(picture),
        "attributes": written_attributes(picture),
        "dimension_names": native.get("dimensions") if native else names_of(picture),
    }
    if "array" in native:
        options |= _storage_like(native["array"], picture, version)
    if "name" in native:
        root = zarr.create_group(path, zarr_format=version, attributes=native["root"])
        for name, attributes in sorted(native["groups"].items()):
            root.create_group(name, attributes=attributes)
        array = root.create_array(native["name"], **options)
        path = path / native["name"]
    else:
        array = zarr.create_array(path, zarr_format=version, **options)
    return Chunked(path, array.shards or array.chunks)


def _new_chunks(picture: Picture) -> tuple[int, ...]:
    """Return chunks of at most 2²⁰ samples, each within one frame."""
    chunks = [
        1 if letter in FRAMES else n for letter, n in zip(picture.axes, picture.shape, strict=True)
    ]
    while math.prod(chunks) > 2**20:
        longest = chunks.index(max(chunks))
        chunks[longest] = (chunks[longest] + 1) // 2
    return tuple(chunks)


def _storage_like(old: zarr.Array, picture: Picture, version: int) -> dict[str, object]:
    """Return the options of ``zarr.create_array`` that store a picture as `old` is stored."""
    separator = {"name": "v2", "separator": getattr(old.metadata, "dimension_separator", "")}
    options = {
        "chunk_key_encoding": getattr(old.metadata, "chunk_key_encoding", separator),
        "chunks": old.chunks,
        "shards": old.shards,
        "compressors": old.compressors,
        "fill_value": None,
    }
    # A segmentation must not inherit a value that means no data.
    drops_fill = "_ARRAY_DIMENSIONS" in old.attrs and version == 2 and not picture.nodata
    if old.fill_value is not None and not drops_fill:
        fill = representable(old.fill_value, picture.encoding.dtype)
        options["fill_value"] = fill[0] if fill else None
    if version == 2:
        options["order"] = old.order
    return options
