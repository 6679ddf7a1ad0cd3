"""Zarr arrays, groups and OME-Zarr images, block by block."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from .attributes import axes_named, names_of, read_spacing, spacing_attributes
from .picture import METRES, Encoding, FileError, Index, Picture, choose, unit_name


def open_file(path: Path, dataset: str | None) -> Picture:
    """Read the header."""
    array = root = zarr.open(path, mode="r")
    native: dict[str, Any] = {"version": root.metadata.zarr_format}
    names, image = [], None
    if isinstance(root, zarr.Group):
        arrays = {n: a for n, a in root.members(max_depth=None) if isinstance(a, zarr.Array)}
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
            axes, spacing = _ome_axes(image, array.ndim)
        else:
            native["root"] = {}
    encoding = Encoding.usual(array.dtype)
    return Picture(
        path,
        "zarr",
        array.shape,
        encoding,
        axes,
        array.__getitem__,
        native=native,
        partial=len(names) > 1,
        **spacing,
    )


def _ome_axes(image: dict[str, Any], ndim: int) -> tuple[str, dict[str, Any]]:
    given = [a if isinstance(a, dict) else {"name": a} for a in image.get("axes", "tczyx")]
    axes = axes_named([axis["name"] for axis in given], ndim)
    transforms = image["datasets"][0].get("coordinateTransformations", [])
    transforms = transforms + image.get("coordinateTransformations", [])
    scales = [transform["scale"] for transform in transforms if "scale" in transform]
    if not scales or "X" not in axes:
        return axes, {}
    units = [unit_name(axis.get("unit")) for axis in given]
    unit = units[axes.index("X")]
    spacing = tuple(
        float(step) * (METRES[own] / METRES[unit] if own in METRES and unit in METRES else 1)
        if letter in "ZYX"
        else None
        for letter, step, own in zip(axes, np.prod(scales, axis=0), units, strict=True)
    )
    return axes, {"spacing": spacing, "unit": unit}


@dataclass(frozen=True)
class Chunked:
    """A Zarr array on disk. Ranks whose blocks meet in one of its chunks must take turns."""

    path: Path
    chunks: tuple[int, ...]

    def __setitem__(self, index: Index, block: np.ndarray) -> None:
        zarr.open_array(self.path, mode="r+")[index] = block


def create(path: Path, picture: Picture) -> Chunked:
    """Write the metadata."""
    native = picture.native
    chunks = list(picture.shape)
    while math.prod(chunks) > 2**20:
        longest = chunks.index(max(chunks))
        chunks[longest] = -(-chunks[longest] // 2)
    version = native.get("version", 3)
    names = native.get("dimensions") if native else names_of(picture)
    options = {
        "shape": picture.shape,
        "dtype": picture.encoding.dtype,
        "chunks": tuple(chunks),
        "attributes": native.get("attributes", spacing_attributes(picture)),
        "dimension_names": names,
    }
    if "name" in native:
        root = zarr.create_group(path, zarr_format=version, attributes=native["root"])
        root.create_array(native["name"], **options)
        return Chunked(path / native["name"], tuple(chunks))
    zarr.create_array(path, zarr_format=version, **options)
    return Chunked(path, tuple(chunks))
