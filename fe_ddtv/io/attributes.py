"""Axes, spacing and no-data values as the attributes of an HDF5 or Zarr array give them."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .picture import METRES, Picture, representable

_LETTERS = {
    **{letter: letter.upper() for letter in "tzyxc"},
    **dict.fromkeys(["channel", "channels", "band", "rgb"], "C"),
    **dict.fromkeys(["position", "positions", "p", "r", "scene", "series"], "R"),
    "time": "T",
}
# netCDF's attributes for the value that means no data, and for the range and scale of the samples.
_NODATA = ("_FillValue", "missing_value")
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")
_SCALING = ("scale_factor", "add_offset")


class Calibration(NamedTuple):
    """A picture's `spacing` and `unit`. Both are None if the file does not say."""

    spacing: tuple[float | None, ...] | None = None
    unit: str | None = None


def axes_named(names: Sequence[object] | None, ndim: int) -> str:
    """Return our letters for the names of dimensions."""
    if names is None or len(names) != ndim:
        return "?" * ndim
    return "".join(_LETTERS.get(str(name).lower(), "?") for name in names)


def names_of(picture: Picture) -> list[str | None] | None:
    """Return the names of a picture's dimensions, if any are known."""
    names = [None if a == "?" else a for a in picture.axes.replace("S", "C").lower()]
    return names if any(names) else None


def read_spacing(attributes: Mapping[str, Any], axes: str) -> Calibration:
    """Return the size of a cell, from ``element_size_um`` or ``spacing``."""
    for key, unit in (("element_size_um", "µm"), ("spacing", None)):
        given = np.ravel(attributes.get(key, []))
        if given.dtype.kind not in "iuf" or not given.size:
            continue
        space = [axis for axis, letter in enumerate(axes) if letter in "ZYX?"]
        # Sizes belong to the last axes: Fiji gives z, y and x even for a plane.
        steps = dict(zip(space[::-1], given[::-1].tolist(), strict=False))
        if len(given) >= len(space):
            spacing = tuple(steps.get(axis) for axis in range(len(axes)))
            return Calibration(spacing, unit)
    return Calibration()


def spacing_attributes(picture: Picture) -> dict[str, object]:
    """Return the attributes that `read_spacing` reads."""
    space = [axis for axis in picture.axes if axis in "ZYX"]
    steps = [picture.step(axis) for axis in space]
    known = [step for step in steps if step]
    if not known:
        return {}
    filled = [step or min(known) for step in steps]
    if picture.unit in METRES:
        return {"element_size_um": [step * METRES[picture.unit] / 1e-6 for step in filled]}
    return {"spacing": filled}


def read_nodata(attributes: Mapping[str, Any], dtype: np.dtype) -> tuple[np.generic, ...]:
    """Return a picture's `nodata`, by the conventions of netCDF."""
    samples: list[np.generic] = []
    for key in _NODATA:
        value = attributes.get(key)
        # In Zarr 3, xarray spells a float by its bytes.
        if isinstance(value, str) and value.endswith("="):
            value = np.frombuffer(base64.b64decode(value), "<f8")
        if value is not None:
            samples += representable(value, dtype)
    return tuple(samples)


def written_attributes(picture: Picture) -> dict[str, object]:
    """Return the attributes that an array inherits, or else attributes that describe it."""
    native = picture.native
    if "attributes" not in native:
        described = spacing_attributes(picture)
        if picture.nodata:
            described["missing_value"] = picture.nodata[0].item()
        return described
    attributes = dict(native["attributes"])
    stale: list[str] = []
    if not picture.nodata:
        stale += _NODATA
    if native.get("labels"):
        stale += _RANGES + _SCALING
    elif picture.encoding != native["encoding"]:
        stale += _RANGES
        if any(key in attributes for key in _SCALING):
            ratio = native["encoding"].white / picture.encoding.white
            attributes["scale_factor"] = attributes.get("scale_factor", 1.0) * ratio
    return {key: value for key, value in attributes.items() if key not in stale}


def named_attributes(
    groups: Mapping[str, object], attributes: Mapping[str, object]
) -> tuple[str, ...]:
    """Return `Picture.inherited`, which is empty if the attributes say only what we read."""
    known = {"element_size_um", "spacing", "_ARRAY_DIMENSIONS", *_NODATA}
    if set(attributes) - known or any(groups.values()):
        return ("the attributes",)
    return ()
