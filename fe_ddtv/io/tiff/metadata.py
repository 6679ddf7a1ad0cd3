"""What a TIFF says beside its samples: calibration, tags, EXIF, and ImageJ's and OME's headers."""

from __future__ import annotations

import struct
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from ..picture import in_one_unit, listed, unit_name, upright_xmp

_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "µm"}
# What the writer works out anew.
_IMAGEJ_OWN = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack", "axes"}
_IMAGEJ_OWN |= {"unit", "yunit", "zunit", "spacing"}
_OWN_TAGS = {*range(254, 269), 270, 273, 274, *range(277, 285), *range(288, 294), 296, 297, 317}
_OWN_TAGS |= {*range(320, 331), *range(338, 343), 347, *range(512, 533), 32997, 32998, 34675, 42113}
_OWN_TAGS |= {34665, 34853, 50838, 50839}
# Tags that are not text, but point nowhere else in the file.
_NAMED_TAGS = {700: "XMP", 33723: "IPTC", 34377: "IPTC", 34118: "the microscope's settings"}
_NAMED_TAGS |= dict.fromkeys([33550, 33922, 34264, 34735, 34736, 34737, 50844], "the GeoTIFF tags")
#: OME's names of the sample types.
OME_TYPES = {f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("u", "") for bits in (8, 16, 32)}
OME_TYPES |= {"float32": "float", "float64": "double"}
_EXIF, _GPS, _INTEROPERABILITY = 34665, 34853, 40965


def calibration(
    path: Path, file: Any, series: Any
) -> tuple[dict[str, float], str | None, dict[str, Any]]:
    """Return the spacing by axis, its unit, and the metadata of the file's dialect."""
    tags, steps = series.keyframe.tags, {}
    for axis, code in (("X", 282), ("Y", 283)):
        pixels, length = tags.valueof(code, (0, 0))
        if pixels > 0 and length > 0:
            steps[axis] = length / pixels
    unit = _RESOLUTION_UNITS.get(tags.valueof(296, 2))

    if series.kind == "ome":
        root = ElementTree.fromstring(file.ome_metadata)
        images = root.findall("{*}Image")
        for other in images[: (k := file.series.index(series))] + images[k + 1 :]:
            root.remove(other)
        given = root.findall("{*}Image/{*}Pixels")[0].attrib
        sizes = {a: float(given[key]) for a in "XYZ" if (key := f"PhysicalSize{a}") in given}
        units = {a: unit_name(given.get(f"PhysicalSize{a}Unit", "µm")) for a in sizes}
        if sizes:
            steps, unit = in_one_unit(path, sizes, units)
        return steps, unit, {"ome": root}

    if file.is_imagej:
        given = file.imagej_metadata or {}
        own = unit_name(given.get("unit")) or unit
        units = dict.fromkeys(steps, own)
        if "spacing" in given or "unit" in given:  # ImageJ leaves out what equals 1
            units = {a: unit_name(given.get(f"{a.lower()}unit")) or own for a in "XYZ"}
            # Micro-Manager gives the resolution in centimetres, whatever the unit.
            units |= dict.fromkeys(steps, unit) if unit not in (None, "inch") else {}
            steps = {"X": 1.0, "Y": 1.0, **steps, "Z": abs(float(given.get("spacing", 1)))}
        scaled, unit = in_one_unit(path, {"": 1.0} | steps, {"X": own, "": own} | units)
        steps = {a: scaled[a] / scaled[""] for a in steps if scaled}
        kept = {key: value for key, value in given.items() if key not in _IMAGEJ_OWN}
        return steps, unit and own, {"imagej": kept}
    return ({} if unit is None and set(steps.values()) == {1} else steps), unit, {}


def kept_tags(
    file: Any, series: Any, native: dict[str, Any]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Put the tags that can be copied into `native`. Return the names of those, and of the rest."""
    page = series.keyframe
    others = [tag for tag in page.tags.values() if tag.code not in _OWN_TAGS]
    others = [tag for tag in others if not (tag.code == 305 and tag.value == "tifffile.py")]
    kept = [tag for tag in others if tag.dtype == 2 or tag.code < 512 or tag.code in _NAMED_TAGS]
    native["byteorder"], native["tags"] = (
        file.byteorder,
        [
            (code, kind, count, upright_xmp(value) if code == 700 else value, True)
            for code, kind, count, value, _ in (tag.astuple() for tag in kept)
        ],
    )
    names = {_NAMED_TAGS.get(tag.code, f"the tag {tag.name}") for tag in kept if tag.code != 305}
    lost = listed("the tags", [tag.name for tag in others if tag not in kept])
    if series.kind == "shaped":
        given = file.shaped_metadata[min(file.series.index(series), len(file.shaped_metadata) - 1)]
        native["shaped"] = {
            k: v for k, v in given.items() if k not in ("shape", "axes", "truncated")
        }
    if page.description and not (page.is_shaped or page.is_imagej or page.is_ome):
        native["description"] = page.description
    if "description" in native or native.get("shaped"):
        names.add("the description")
    if "ome" in native and _says_more(native["ome"]):
        names.add("the OME-XML")
    if set(native.get("imagej", ())) - {"mode", "loop"}:
        names.add("ImageJ's settings")
    return tuple(sorted(names)), lost


def _says_more(root: Any) -> bool:
    """Tell whether OME-XML has more than the layout and the sizes."""
    plain = ("OME", "Image", "Pixels", "Channel", "LightPath", "TiffData", "UUID")
    named = any("Name" in channel.attrib for channel in root.iterfind(".//{*}Channel"))
    return named or any(element.tag.rpartition("}")[2] not in plain for element in root.iter())


def ome_xml(root: Any, dtype: np.dtype, byteorder: str, pages: int) -> bytes:
    """Return an image's OME-XML for a file of its own, with its `pages` in order."""
    root = ElementTree.fromstring(ElementTree.tostring(root))
    space, pixels = root.tag.removesuffix("OME"), root.findall("{*}Image/{*}Pixels")[0]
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


def exif_of(path: Path, page: Any) -> bytes | None:
    """Return the EXIF and GPS directories as the block that a JPEG would hold."""
    if not (codes := [code for code in (_EXIF, _GPS) if code in page.tags]):
        return None
    from PIL import Image

    given, exif = Image.Exif(), Image.Exif()
    with path.open("rb") as file:
        given.load_from_fp(file)
        for code in codes:
            exif[code] = {k: v for k, v in given.get_ifd(code).items() if k != _INTEROPERABILITY}
    return exif.tobytes()


def exif_directories(block: bytes | None) -> tuple[dict[int, Any], list[tuple[Any, ...]]]:
    """Return an EXIF block's directories, and its texts and a placeholder for each as tags.

    tifffile writes no directory, so a placeholder has the code before that of the true tag.
    """
    if not block:
        return {}, []
    from PIL import Image

    (exif := Image.Exif()).load(block)
    directories = {code: exif.get_ifd(code) for code in (_EXIF, _GPS) if exif.get_ifd(code)}
    texts = {k: v for k, v in exif.items() if isinstance(v, str)}
    tags: list[Any] = [(code, 2, 0, text.encode(), True) for code, text in texts.items()]
    return directories, tags + [(code - 1, 4, 1, 0, True) for code in directories]


def append_directories(path: Path, directories: dict[int, Any]) -> None:
    """Add `exif_directories` to a classic TIFF that has their placeholders."""
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    with tifffile.TiffFile(path) as tiff:
        order, places = tiff.byteorder, [tiff.pages.first.tags[c - 1].offset for c in directories]
    with path.open("r+b") as file:
        for place, (code, entries) in zip(places, directories.items(), strict=True):
            directory = ImageFileDirectory_v2(prefix=b"II" if order == "<" else b"MM", group=code)
            directory.update({k: v for k, v in entries.items() if k != _INTEROPERABILITY})
            start = file.seek(file.seek(0, 2) % 2, 2)
            file.write(directory.tobytes(start))
            file.seek(place)
            file.write(struct.pack(f"{order}HHII", code, 4, 1, start))
