"""Axes, spacing and no-data values as the attributes of an HDF5 or Zarr array give them."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .picture import METRES, Picture, representable

_LETTERS = {
    **{letter: letter.upper() for letter in "tzyxc"},
    **dict.fromkeys(["channel", "channels", "band", "rgb"], "C"),
    **dict.fromkeys(["position", "positions", "p", "r", "scene", "series"], "R"),
    "time": "T",
}


def axes_named(names: Sequence[Any] | None, ndim: int) -> str:
    """Return our letters for the names of dimensions."""
    if names is None or len(names) != ndim:
        return "?" * ndim
    return "".join(_LETTERS.get(str(name).lower(), "?") for name in names)


def names_of(picture: Picture) -> list[str | None] | None:
    """Return the names of a picture's dimensions, if any are known."""
    names = [None if a == "?" else a for a in picture.axes.replace("S", "C").lower()]
    return names if any(names) else None


def read_spacing(attributes: Mapping[str, Any], axes: str) -> dict[str, Any]:
    """Return a picture's `spacing` and `unit`, from ``element_size_um`` or ``spacing``."""
    for key, unit in (("element_size_um", "µm"), ("spacing", None)):
        given = np.ravel(attributes.get(key, []))
        if given.dtype.kind not in "iuf" or not given.size:
            continue
        space = [axis for axis, letter in enumerate(axes) if letter in "ZYX?"]
        # Sizes belong to the last axes: Fiji gives z, y and x even for a plane.
        steps = dict(zip(space[::-1], given[::-1].tolist(), strict=False))
        if len(given) >= len(space):
            spacing = tuple(steps.get(axis) for axis in range(len(axes)))
            return {"spacing": spacing, "unit": unit}
    return {}


def spacing_attributes(picture: Picture) -> dict[str, Any]:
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


_NODATA = ("_FillValue", "missing_value")


def read_nodata(attributes: Mapping[str, Any], dtype: np.dtype) -> tuple[Any, ...]:
    """Return a picture's `nodata`, by the conventions of netCDF."""
    values = [attributes[key] for key in _NODATA if attributes.get(key) is not None]
    # In Zarr 3, xarray spells a float by its bytes.
    packed = [isinstance(value, str) and value.endswith("=") for value in values]
    values = [
        np.frombuffer(base64.b64decode(value), "<f8") if is_packed else value
        for value, is_packed in zip(values, packed, strict=True)
    ]
    return tuple(sample for value in values for sample in representable(value, dtype))


def written_attributes(picture: Picture) -> dict[str, Any]:
    """Return the array's attributes: those it inherits, or else those that describe it."""
    if "attributes" not in picture.native:
        nodata = {"missing_value": picture.nodata[0].item()} if picture.nodata else {}
        return spacing_attributes(picture) | nodata
    attributes, native = dict(picture.native["attributes"]), picture.native
    stale = [] if picture.nodata else [*_NODATA]
    if native.get("labels") or picture.encoding != native["encoding"]:
        stale += ["valid_range", "valid_min", "valid_max", "actual_range"]
        if native.get("labels"):
            stale += ["scale_factor", "add_offset"]
        elif "scale_factor" in attributes or "add_offset" in attributes:
            ratio = native["encoding"].white / picture.encoding.white
            attributes["scale_factor"] = attributes.get("scale_factor", 1.0) * ratio
    return {key: value for key, value in attributes.items() if key not in stale}


def named_attributes(groups: Mapping[str, Any], attributes: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the name for `Picture.inherited`, unless they only say what any output knows."""
    known = {"element_size_um", "spacing", "_ARRAY_DIMENSIONS", *_NODATA}
    return ("the attributes",) * bool(set(attributes) - known or any(groups.values()))
