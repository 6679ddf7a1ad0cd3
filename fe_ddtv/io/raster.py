"""PNG, JPEG and BMP through Pillow; PNG samples through libpng, which keeps 16-bit colour."""

import io
import logging
import struct
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin, PngImagePlugin

from .picture import Encoding, FileError, Picture, Whole, turned, upright, upright_xmp

_ORIENTATION = 274  # the tag in EXIF
_COLOUR_CHUNKS = ("gAMA", "cHRM", "sRGB", "cICP")
# The segments of a JPEG that are written anew, or that would no longer be true.
_JPEG_OWN = (b"JFIF", b"JFXX", b"Exif", b"ICC_PROFILE", b"Adobe", b"MPF")
_SIGNATURE_AND_HEADER = 33  # bytes at the start of a PNG
_GREY_WITH_ALPHA = 4  # a colour type of PNG
_EXIF_PREFIX = b"Exif\0\0"
# The markers of a JPEG's comment, and of its first application segment.
_COM = 0xFFFE
_APP0 = 0xFFE0

# A PNG's chunk or a JPEG's segment: its name and its content.
_Chunk = tuple[str, bytes]


class _PngHeader(NamedTuple):
    """What Pillow does not tell of a PNG. The `chunks` are those that fit a changed image too."""

    depth: int
    colour_type: int
    chunks: list[_Chunk]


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
        info = image.info
        mode = _mode(image)
        plane = image.size[::-1]
        segments = getattr(image, "applist", [])

    depth = 8
    if kind == "png":
        depth, colour_type, chunks = _png_header(path)
        if colour_type == _GREY_WITH_ALPHA:  # which Pillow calls RGBA at 16 bits
            mode = "LA"
    else:
        chunks = [(name, data) for name, data in segments if not data.startswith(_JPEG_OWN)]
    orientation, exif = _upright_exif(info.get("exif") or dict(chunks).get("eXIf", b""))
    chunks = [(name, upright_xmp(data)) for name, data in chunks if name != "eXIf"]
    described = {_described(name, data) for name, data in chunks if name not in _COLOUR_CHUNKS}
    is_multi_picture = "mp" in info or any(data.startswith(b"MPF") for _, data in segments)
    dtype: np.dtype = np.dtype(np.uint16 if depth == 16 else np.uint8)
    if mode == "1":
        dtype = np.dtype(bool)
    channels = (len(mode),) if len(mode) > 1 else ()

    def decode() -> np.ndarray:
        if kind == "png":
            return upright(_decode_png(path, mode), orientation)
        _, image = _opened(path)
        with image:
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
        exif=exif,
        native={"chunks": chunks} if chunks else {},
        inherited=tuple(sorted(described)),
        lost=("the further pictures",) if is_multi_picture else (),
    )


def _upright_exif(block: bytes) -> tuple[int, bytes | None]:
    """Return an EXIF block's orientation, and the block for the picture once it is upright."""
    exif = Image.Exif()
    exif.load(block)
    orientation = exif.get(_ORIENTATION, 1)
    if orientation == 1:
        return orientation, block if len(exif) else None
    exif[_ORIENTATION] = 1
    return orientation, exif.tobytes()


def _described(name: str, data: bytes) -> str:
    """Return what messages call a chunk."""
    if b"adobe.com/x" in data[:40] or b"adobe.xmp" in data[:40]:
        return "XMP"
    if name in ("COM", "tEXt", "zTXt", "iTXt"):
        return "the comments"
    return "IPTC" if name == "APP13" else f"the {name} block"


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


def _png_header(path: Path) -> _PngHeader:
    chunks = []
    with path.open("rb") as file:
        depth, colour_type = file.read(_SIGNATURE_AND_HEADER)[24:26]
        while len(start := file.read(8)) == 8 and start[4:] != b"IEND":
            length = int.from_bytes(start[:4])
            name = start[4:].decode("latin-1")
            end = file.tell() + length + 4
            safe_to_copy = name[3].islower()  # by the naming rule of PNG
            if name in _COLOUR_CHUNKS or (safe_to_copy and name != "pHYs"):
                chunks.append((name, file.read(length)))
            file.seek(end)
    return _PngHeader(depth, colour_type, chunks)


def _decode_png(path: Path, mode: str) -> np.ndarray:
    import imagecodecs

    # libpng warns about valid files, for instance on every interlaced one.
    def errors_only(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR

    logger = logging.getLogger("imagecodecs")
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
    options: dict[str, object] = {}
    x = picture.step("X", "inch")
    y = picture.step("Y", "inch")
    if x and y and min(x, y) > 1 / 65535:
        options["dpi"] = (1 / x, 1 / y)
    if picture.format == "jpeg":
        options.update(quality=95, subsampling=0, icc_profile=picture.profile)
        options["extra"] = b"".join(
            _jpeg_segment(name, data) for name, data in picture.native.get("chunks", [])
        )
        options["exif"] = b""
        if picture.exif:
            options["exif"] = _EXIF_PREFIX + picture.exif.removeprefix(_EXIF_PREFIX)
    if picture.colour == "cmyk":
        image = Image.frombytes("CMYK", samples.shape[1::-1], samples.tobytes())
    else:
        image = Image.fromarray(samples)
    # Through memory, because Pillow overlooks a short write to a file descriptor.
    encoded = io.BytesIO()
    image.save(encoded, picture.format, **options)
    path.write_bytes(encoded.getbuffer())


def _jpeg_segment(name: str, data: bytes) -> bytes:
    """Return the bytes of a segment that Pillow calls COM or APP0 to APP15."""
    marker = _COM if name == "COM" else _APP0 + int(name.removeprefix("APP"))
    return struct.pack(">HH", marker, len(data) + 2) + data


def _png_density(picture: Picture) -> bytes | None:
    """Return the content of a pHYs chunk: pixels per metre, or else only their aspect ratio."""
    x = picture.step("X", "m")
    y = picture.step("Y", "m")
    if x and y and all(1 <= 1 / step < 2**31 for step in (x, y)):
        return struct.pack(">IIB", round(1 / x), round(1 / y), 1)
    x = picture.step("X")
    y = picture.step("Y")
    if x and y and x != y:
        scale = 10_000 * min(x, y)
        return struct.pack(">IIB", round(scale / x), round(scale / y), 0)
    return None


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
        chunks["eXIf"] = picture.exif.removeprefix(_EXIF_PREFIX)
    if density := _png_density(picture):
        chunks["pHYs"] = density

    parts = [encoded[:_SIGNATURE_AND_HEADER]]
    for name, data in [*chunks.items(), *picture.native.get("chunks", [])]:
        body = name.encode() + data
        parts += [struct.pack(">I", len(data)), body, struct.pack(">I", zlib.crc32(body))]
    return b"".join([*parts, encoded[_SIGNATURE_AND_HEADER:]])
