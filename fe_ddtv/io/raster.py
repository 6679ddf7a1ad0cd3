"""PNG, JPEG and BMP through Pillow; PNG samples through libpng, which keeps 16-bit colour."""

import io
import logging
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin, PngImagePlugin

from .picture import Encoding, FileError, Picture, Whole, turned, upright, upright_xmp

_ORIENTATION = 274
_COLOUR_CHUNKS = ("gAMA", "cHRM", "sRGB", "cICP")
# The segments of a JPEG that are written anew, or that would no longer be true.
_JPEG_OWN = (b"JFIF", b"JFXX", b"Exif", b"ICC_PROFILE", b"Adobe", b"MPF")
_SIGNATURE_AND_HEADER = 33


def _opened(path: Path) -> tuple[str, Image.Image]:
    """Return the format and the image. ``Image.open`` would refuse a large one that fits memory."""
    with path.open("rb") as file:
        start = file.read(2)
    if start == b"BM":
        return "bmp", BmpImagePlugin.BmpImageFile(path)
    if start == b"\xff\xd8":
        return "jpeg", JpegImagePlugin.JpegImageFile(path)
    return "png", PngImagePlugin.PngImageFile(path)


def open_file(path: Path, dataset: str | None) -> Picture:
    """Read the header."""
    kind, image = _opened(path)
    with image:
        if kind == "png" and getattr(image, "n_frames", 1) > 1:
            raise FileError(f"{path} is animated; save its frames as a folder of numbered slices")
        info, mode, plane = image.info, _mode(image), image.size[::-1]
        segments = getattr(image, "applist", [])

    depth, colour_type, chunks = _png_header(path) if kind == "png" else (8, None, [])
    chunks += [(name, data) for name, data in segments if not data.startswith(_JPEG_OWN)]
    block, exif = info.get("exif") or dict(chunks).get("eXIf", b""), Image.Exif()
    exif.load(block)
    orientation = exif.get(_ORIENTATION, 1)
    if orientation != 1:
        exif[_ORIENTATION] = 1
    chunks = [(name, upright_xmp(data)) for name, data in chunks if name != "eXIf"]
    described = {_described(*chunk) for chunk in chunks if chunk[0] not in _COLOUR_CHUNKS}
    if colour_type == 4:  # grey with alpha, which Pillow calls RGBA at 16 bits
        mode = "LA"
    dtype = np.dtype(bool if mode == "1" else np.uint16 if depth == 16 else np.uint8)
    channels = (len(mode),) if len(mode) > 1 else ()

    def decode() -> np.ndarray:
        if kind == "png":
            return upright(_decode_png(path, mode), orientation)
        with _opened(path)[1] as image:
            return upright(np.asarray(image.convert(mode)), orientation)

    density = info.get("dpi") or info.get("aspect") or (0, 0)
    spacing = None
    if all(value > 0 for value in density):
        steps = [1 / float(value) for value in density[::-1]]
        spacing = turned(steps, orientation) + (None,) * len(channels)
    return Picture(
        path,
        kind,
        turned(plane, orientation) + channels,
        Encoding.usual(dtype),
        "YXS" if channels else "YX",
        Whole(decode),
        colour={"RGB": "rgb", "RGBA": "rgb", "CMYK": "cmyk"}.get(mode),
        alpha="straight" if mode.endswith("A") else None,
        spacing=spacing,
        unit="inch" if "dpi" in info else None,
        profile=info.get("icc_profile"),
        exif=(block if orientation == 1 else exif.tobytes()) if len(exif) else None,
        native={"chunks": chunks} if chunks else {},
        inherited=tuple(sorted(described)),
        lost=("the further pictures",)
        * ("mp" in info or any(d[:3] == b"MPF" for _, d in segments)),
    )


def _described(name: str, data: bytes) -> str:
    if b"adobe.com/x" in data[:40] or b"adobe.xmp" in data[:40]:
        return "XMP"
    texts = dict.fromkeys(["COM", "tEXt", "zTXt", "iTXt"], "the comments")
    return (texts | {"APP13": "IPTC"}).get(name, f"the {name} block")


def _mode(image: Image.Image) -> str:
    """Return the channels of an image once palette and transparency are expanded."""
    mode = "L" if image.mode.startswith("I") else image.mode
    if mode == "P" and image.palette is not None:
        layout, table = image.palette.getdata()
        colours = np.frombuffer(bytes(table), np.uint8).reshape(-1, len(layout))[:, :3]
        # Only the entries in use count, but finding them means decoding before the memory check.
        if image.width * image.height <= 2**24:
            colours = colours[np.array(image.histogram())[: len(colours)] > 0]
        # An RGB profile does not fit a grey image.
        grey = (colours == colours[:, :1]).all() and not image.info.get("icc_profile")
        mode = "L" if grey else "RGB"
    if "transparency" in image.info:
        return "RGBA" if mode == "RGB" else "LA"
    return mode


def _png_header(path: Path) -> tuple[int, int, list[tuple[str, bytes]]]:
    """Return the bit depth, the colour type, and the chunks that hold for a changed image too."""
    chunks = []
    with path.open("rb") as file:
        depth, colour_type = file.read(_SIGNATURE_AND_HEADER)[24:26]
        while len(start := file.read(8)) == 8 and start[4:] != b"IEND":
            length, name = int.from_bytes(start[:4]), start[4:].decode("latin-1")
            end = file.tell() + length + 4
            if name in _COLOUR_CHUNKS or (name[3].islower() and name != "pHYs"):
                chunks.append((name, file.read(length)))
            file.seek(end)
    return depth, colour_type, chunks


def _decode_png(path: Path, mode: str) -> np.ndarray:
    import imagecodecs

    # libpng warns about valid files, for instance on every interlaced one.
    logger, errors_only = logging.getLogger("imagecodecs"), lambda r: r.levelno >= logging.ERROR
    logger.addFilter(errors_only)
    try:
        samples: np.ndarray = imagecodecs.png_decode(path.read_bytes())
    finally:
        logger.removeFilter(errors_only)
    if mode == "1":
        return samples > 0
    if samples.ndim == 3 and samples.shape[2] > len(mode):  # a grey palette
        return samples[..., 0] if mode == "L" else samples[..., [0, 3]]
    return samples


def write(path: Path, picture: Picture, samples: np.ndarray) -> None:
    """Write a whole picture."""
    if picture.format == "png":
        path.write_bytes(_encode_png(picture, samples))
        return
    options: dict[str, Any] = {}
    x, y = picture.step("X", "inch"), picture.step("Y", "inch")
    if x and y and min(x, y) > 1 / 65535:
        options["dpi"] = (1 / x, 1 / y)
    if picture.format == "jpeg":
        options.update(quality=95, subsampling=0, icc_profile=picture.profile)
        extra = b"".join(
            struct.pack(">HH", 0xFFFE if name == "COM" else 0xFFE0 + int(name[3:]), len(data) + 2)
            + data
            for name, data in picture.native.get("chunks", [])
        )
        exif = picture.exif and b"Exif\0\0" + picture.exif.removeprefix(b"Exif\0\0")
        options.update(exif=exif or b"", extra=extra)
    if picture.colour == "cmyk":
        image = Image.frombytes("CMYK", samples.shape[1::-1], samples.tobytes())
    else:
        image = Image.fromarray(samples)
    # Through memory, because Pillow overlooks a short write to a file descriptor.
    encoded = io.BytesIO()
    image.save(encoded, picture.format, **options)
    path.write_bytes(encoded.getbuffer())


def _encode_png(picture: Picture, samples: np.ndarray) -> bytes:
    import imagecodecs

    if samples.dtype == bool:
        buffer = io.BytesIO()
        Image.fromarray(samples).save(buffer, "png")
        encoded = buffer.getvalue()
    else:
        encoded = bytes(imagecodecs.png_encode(np.ascontiguousarray(samples), level=4))

    chunks = {}
    if picture.profile:
        chunks["iCCP"] = b"ICC profile\0\0" + zlib.compress(picture.profile)
    if picture.exif:
        chunks["eXIf"] = picture.exif.removeprefix(b"Exif\0\0")
    x, y = picture.step("X", "m"), picture.step("Y", "m")
    if x and y and all(1 <= 1 / step < 2**31 for step in (x, y)):
        chunks["pHYs"] = struct.pack(">IIB", round(1 / x), round(1 / y), 1)
    elif (x := picture.step("X")) and (y := picture.step("Y")) and x != y:
        scale = 10_000 * min(x, y)
        chunks["pHYs"] = struct.pack(">IIB", round(scale / x), round(scale / y), 0)

    parts = [encoded[:_SIGNATURE_AND_HEADER]]
    for name, data in [*chunks.items(), *picture.native.get("chunks", [])]:
        body = name.encode() + data
        parts += [struct.pack(">I", len(data)), body, struct.pack(">I", zlib.crc32(body))]
    return b"".join([*parts, encoded[_SIGNATURE_AND_HEADER:]])
