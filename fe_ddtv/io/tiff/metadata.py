"""What a TIFF says beside its samples: calibration, tags, EXIF, and ImageJ's and OME's headers."""

from __future__ import annotations

import os
import struct
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from tifffile import DATATYPE, TiffFile, TiffPage, TiffPageSeries

from ..picture import in_one_unit, listed, unit_name, upright_xmp
from . import codes
from .codes import ExtraTag

_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "µm"}
# The entries of ImageJ's header, and the tags, that the writer works out anew.
_IMAGEJ_OWN = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack", "axes"}
_IMAGEJ_OWN |= {"unit", "yunit", "zunit", "spacing"}
_OWN_TAGS = {*range(254, 269), 270, 273, 274, *range(277, 285), *range(288, 294), 296, 297, 317}
_OWN_TAGS |= {*range(320, 331), *range(338, 343), 347, *range(512, 533), 32997, 32998, 50838, 50839}
_OWN_TAGS |= {codes.ICC_PROFILE, codes.GDAL_NODATA, codes.EXIF, codes.GPS}
# Tags that can be copied although they are not text, because they point nowhere in the file.
_NAMED_TAGS = {700: "XMP", 33723: "IPTC", 34377: "IPTC", 34118: "the microscope's settings"}
_NAMED_TAGS |= dict.fromkeys([33550, 33922, 34264, 34735, 34736, 34737, 50844], "the GeoTIFF tags")
#: OME's names of the sample types.
OME_TYPES = {f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("u", "") for bits in (8, 16, 32)}
OME_TYPES |= {"float32": "float", "float64": "double"}

#: The directories of EXIF and GPS by the tag that points to each, with their entries by tag.
Directories = dict[int, dict[int, object]]


class Scale(NamedTuple):
    """The size of a cell by the letter of each axis, and the unit of these sizes."""

    steps: dict[str, float]
    unit: str | None


def calibration(path: Path, file: TiffFile, series: TiffPageSeries) -> tuple[Scale, dict[str, Any]]:
    """Return the size of a cell, and the header of ImageJ or OME for `Picture.native`."""
    scale = _resolution(series.keyframe)
    if series.kind == "ome":
        root = _ome_of_one_image(file, series)
        return _ome_scale(path, root, scale), {"ome": root}
    if file.is_imagej:
        header = file.imagej_metadata or {}
        kept = {key: value for key, value in header.items() if key not in _IMAGEJ_OWN}
        return _imagej_scale(path, header, scale), {"imagej": kept}
    if scale.unit is None and set(scale.steps.values()) == {1}:  # a writer's default
        return Scale({}, None), {}
    return scale, {}


def _resolution(page: TiffPage) -> Scale:
    """Return what the resolution tags say."""
    steps = {}
    for axis, code in (("X", codes.X_RESOLUTION), ("Y", codes.Y_RESOLUTION)):
        pixels, length = page.tags.valueof(code, (0, 0))
        if pixels > 0 and length > 0:
            steps[axis] = length / pixels
    return Scale(steps, _RESOLUTION_UNITS.get(page.tags.valueof(codes.RESOLUTION_UNIT, 2)))


def _ome_of_one_image(file: TiffFile, series: TiffPageSeries) -> ElementTree.Element:
    """Return a file's OME-XML without its other images."""
    root = ElementTree.fromstring(file.ome_metadata)
    wanted = file.series.index(series)
    for number, image in enumerate(root.findall("{*}Image")):
        if number != wanted:
            root.remove(image)
    return root


def _ome_scale(path: Path, root: ElementTree.Element, resolution: Scale) -> Scale:
    """Return the sizes in OME-XML, or the `resolution` if it has none."""
    given = root.findall("{*}Image/{*}Pixels")[0].attrib
    sizes = {a: float(given[f"PhysicalSize{a}"]) for a in "XYZ" if f"PhysicalSize{a}" in given}
    if not sizes:
        return resolution
    units = {a: unit_name(given.get(f"PhysicalSize{a}Unit", "µm")) for a in sizes}
    return Scale(*in_one_unit(path, sizes, units))


def _imagej_scale(path: Path, header: dict[str, Any], resolution: Scale) -> Scale:
    """Return the sizes that ImageJ's header and the `resolution` give, in the header's unit."""
    steps = resolution.steps
    unit = unit_name(header.get("unit")) or resolution.unit
    units = dict.fromkeys(steps, unit)
    if "spacing" in header or "unit" in header:
        units = {a: unit_name(header.get(f"{a.lower()}unit")) or unit for a in "XYZ"}
        # Micro-Manager gives the resolution in centimetres, whatever the unit.
        if resolution.unit not in (None, "inch"):
            units |= dict.fromkeys(steps, resolution.unit)
        # ImageJ leaves out what equals 1.
        steps = {"X": 1.0, "Y": 1.0, **steps, "Z": abs(float(header.get("spacing", 1)))}
    # `in_one_unit` converts to the unit of X. A length of one `unit` goes along, to convert back.
    scaled, common = in_one_unit(path, {"one": 1.0} | steps, {"X": unit, "one": unit} | units)
    if not scaled:
        return Scale({}, None)
    return Scale({a: scaled[a] / scaled["one"] for a in steps}, unit if common else None)


def kept_tags(
    file: TiffFile, series: TiffPageSeries, native: dict[str, Any]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Add to `native` what can be copied. Return the names of that, and of what is lost."""
    page = series.keyframe
    native["byteorder"] = file.byteorder
    native["tags"] = []
    names = set()
    lost = []
    for tag in page.tags.values():
        if tag.code in _OWN_TAGS or (tag.code == codes.SOFTWARE and tag.value == "tifffile.py"):
            continue
        # Any other tag may hold a place in the file, which would be wrong in the output.
        if not (tag.dtype == DATATYPE.ASCII or tag.code < 512 or tag.code in _NAMED_TAGS):
            lost.append(tag.name)
            continue
        code, datatype, length, value, _ = tag.astuple()
        if code == codes.XMP:
            value = upright_xmp(value)
        native["tags"].append(ExtraTag(code, datatype, length, value))
        if code != codes.SOFTWARE:
            names.add(_NAMED_TAGS.get(code, f"the tag {tag.name}"))

    if series.kind == "shaped":
        given = file.shaped_metadata[min(file.series.index(series), len(file.shaped_metadata) - 1)]
        native["shaped"] = {
            key: value for key, value in given.items() if key not in ("shape", "axes", "truncated")
        }
    if page.description and not (page.is_shaped or page.is_imagej or page.is_ome):
        native["description"] = page.description
    if "description" in native or native.get("shaped"):
        names.add("the description")
    if "ome" in native and _says_more(native["ome"]):
        names.add("the OME-XML")
    if set(native.get("imagej", ())) - {"mode", "loop"}:
        names.add("ImageJ's settings")
    return tuple(sorted(names)), listed("the tags", lost)


def _says_more(root: ElementTree.Element) -> bool:
    """Tell whether OME-XML has more than the layout and the sizes."""
    plain = ("OME", "Image", "Pixels", "Channel", "LightPath", "TiffData", "UUID")
    named = any("Name" in channel.attrib for channel in root.iterfind(".//{*}Channel"))
    return named or any(element.tag.rpartition("}")[2] not in plain for element in root.iter())


def ome_xml(root: ElementTree.Element, dtype: np.dtype, byteorder: str, pages: int) -> bytes:
    """Return an image's OME-XML for a file of its own, with its `pages` in order."""
    root = ElementTree.fromstring(ElementTree.tostring(root))
    space = root.tag.removesuffix("OME")
    pixels = root.findall("{*}Image/{*}Pixels")[0]
    for old in pixels.findall("{*}TiffData"):
        pixels.remove(old)
    data = ElementTree.Element(f"{space}TiffData", IFD="0", PlaneCount=str(pages))
    pixels.insert(len(pixels.findall("{*}Channel")), data)
    if pixels.get("Type") != OME_TYPES[dtype.name]:
        pixels.attrib.pop("SignificantBits", None)
    pixels.attrib |= {"Type": OME_TYPES[dtype.name], "BigEndian": str(byteorder == ">").lower()}
    root.attrib.pop("UUID", None)
    ElementTree.register_namespace("", space.strip("{}"))
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root)


def exif_of(path: Path, page: TiffPage) -> bytes | None:
    """Return the EXIF and GPS directories as the block that a JPEG would hold."""
    present = [code for code in (codes.EXIF, codes.GPS) if code in page.tags]
    if not present:
        return None
    from PIL import Image

    given = Image.Exif()
    exif = Image.Exif()
    with path.open("rb") as file:
        given.load_from_fp(file)
        for code in present:
            exif[code] = _without_pointers(given.get_ifd(code))
    return exif.tobytes()


def _without_pointers(entries: dict[int, object]) -> dict[int, object]:
    """Return a directory's entries without the one that points to a further directory."""
    return {code: value for code, value in entries.items() if code != codes.INTEROPERABILITY}


def exif_directories(block: bytes | None) -> tuple[Directories, list[ExtraTag]]:
    """Return an EXIF block's directories, and tags: its texts, and a placeholder per directory.

    tifffile writes no directory, so a placeholder has the code before that of the true tag.
    """
    if not block:
        return {}, []
    from PIL import Image

    exif = Image.Exif()
    exif.load(block)
    directories = {
        code: exif.get_ifd(code) for code in (codes.EXIF, codes.GPS) if exif.get_ifd(code)
    }
    texts = [
        ExtraTag(code, DATATYPE.ASCII, length=0, value=value.encode())
        for code, value in exif.items()
        if isinstance(value, str)
    ]
    placeholders = [ExtraTag(code - 1, DATATYPE.LONG, length=1, value=0) for code in directories]
    return directories, texts + placeholders


def append_directories(path: Path, directories: Directories) -> None:
    """Add `exif_directories` to a classic TIFF that has their placeholders."""
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    with TiffFile(path) as tiff:
        order = tiff.byteorder
        placeholders = {code: tiff.pages.first.tags[code - 1].offset for code in directories}
    with path.open("r+b") as file:
        for code, entries in directories.items():
            directory = ImageFileDirectory_v2(prefix=b"II" if order == "<" else b"MM", group=code)
            directory.update(_without_pointers(entries))
            end = file.seek(0, os.SEEK_END)
            start = file.seek(end + end % 2)  # a directory starts at an even place
            file.write(directory.tobytes(start))
            file.seek(placeholders[code])
            file.write(struct.pack(f"{order}HHII", code, DATATYPE.LONG, 1, start))
