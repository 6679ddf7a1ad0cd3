"""Zarr arrays, groups and OME-Zarr images, block by block."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from .attributes import (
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
    names, image = [], None
    if isinstance(root, zarr.Group):
        members = dict(root.members(max_depth=None))
        arrays = {n: a for n, a in members.items() if isinstance(a, zarr.Array)}
        native["groups"] = {n: g.attrs.asdict() for n, g in members.items() if n not in arrays}
        names = sorted(arrays)
        native["root"] = root.attrs.asdict()
        image = native["root"].get("ome", native["root"]).get("multiscales", [None])[0]
        if image and dataset is None:
            dataset = image["datasets"][0]["path"]  # the full resolution
        native["name"] = names[choose(path, names, dataset, [arrays[n].shape for n in names])]
        array = arrays[native["name"]]

    described = array.metadata.to_dict()
    if "pickle" in str([described.get(k) for k in ("codecs", "filters", "compressor")]).lower():
        raise FileError(f"{path} holds pickled data, which is never loaded")
    native["attributes"] = array.attrs.asdict()
    native["dimensions"] = described.get("dimension_names")
    axes = axes_named(native["dimensions"] or array.attrs.get("_ARRAY_DIMENSIONS"), array.ndim)
    spacing = read_spacing(native["attributes"], axes)
    if image:
        # Only this level is written, so only this level may be announced.
        image["datasets"] = [d for d in image["datasets"] if d["path"] == native["name"]]
        if image["datasets"]:
            axes, spacing = _ome_axes(path, image, array.ndim)
        else:
            native["root"] = {}
    encoding, attributes = Encoding.usual(array.dtype), native["attributes"]
    native["array"], fill = array, array.fill_value
    # Any Zarr array has a fill value. It means no data if it is NaN, and in xarray's version 2.
    if fill != fill or (native["version"] == 2 and "_ARRAY_DIMENSIONS" in attributes):
        attributes = {"_FillValue": fill} | attributes
    name = native.get("name", "")
    native["groups"] = {
        n: a for n, a in native.get("groups", {}).items() if name.startswith(n + "/")
    }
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
        **spacing,
    )


def _ome_axes(path: Path, image: dict[str, Any], ndim: int) -> tuple[str, dict[str, Any]]:
    given = [a if isinstance(a, dict) else {"name": a} for a in image.get("axes", "tczyx")]
    axes = axes_named([axis["name"] for axis in given], ndim)
    transforms = image["datasets"][0].get("coordinateTransformations", [])
    transforms = transforms + image.get("coordinateTransformations", [])
    scales = [transform["scale"] for transform in transforms if "scale" in transform]
    if not scales or "X" not in axes:
        return axes, {}
    sizes = zip(axes, np.prod(scales, axis=0).tolist(), given, strict=True)
    space = {letter: (step, axis.get("unit")) for letter, step, axis in sizes if letter in "ZYX"}
    steps, unit = in_one_unit(
        path, {a: s[0] for a, s in space.items()}, {a: unit_name(s[1]) for a, s in space.items()}
    )
    return axes, {"spacing": tuple(map(steps.get, axes)), "unit": unit}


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
    chunks = [
        1 if letter in FRAMES else n for letter, n in zip(picture.axes, picture.shape, strict=True)
    ]
    while math.prod(chunks) > 2**20:
        longest = chunks.index(max(chunks))
        chunks[longest] = -(-chunks[longest] // 2)
    version, dtype = native.get("version", 3), picture.encoding.dtype
    options = {
        "shape": picture.shape,
        "dtype": dtype,
        "chunks": tuple(chunks),
        "attributes": written_attributes(picture),
        "dimension_names": native.get("dimensions") if native else names_of(picture),
    }
    if (old := native.get("array")) is not None:
        separator = {"name": "v2", "separator": getattr(old.metadata, "dimension_separator", "")}
        options["chunk_key_encoding"] = getattr(old.metadata, "chunk_key_encoding", separator)
        options |= {"chunks": old.chunks, "shards": old.shards, "compressors": old.compressors}
        fill = () if old.fill_value is None else representable(old.fill_value, dtype)
        # A segmentation must not inherit a value that means no data.
        drops = "_ARRAY_DIMENSIONS" in old.attrs and version == 2 and not picture.nodata
        options["fill_value"] = fill[0] if fill and not drops else None
        if version == 2:
            options["order"] = old.order
    if "name" in native:
        root = zarr.create_group(path, zarr_format=version, attributes=native["root"])
        for name, attributes in sorted(native["groups"].items()):
            root.create_group(name, attributes=attributes)
        array, path = root.create_array(native["name"], **options), path / native["name"]
    else:
        array = zarr.create_array(path, zarr_format=version, **options)
    return Chunked(path, array.shards or array.chunks)
