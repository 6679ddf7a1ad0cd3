"""PBM, PGM and PPM. Pillow would cut 16-bit colour to 8 bits and rescale other maxima."""

import math
import re
from pathlib import Path

import numpy as np

from .picture import Encoding, Picture, Whole

# The digit after the P: 1 to 3 are bits, greys and colours as text, and 4 to 6 the same as bytes.
_BITS = (1, 4)
_COLOURS = (3, 6)
# A number after white space or comments. A header of bits has no maximum.
_NUMBER = rb"(?:\s|#[^\r\n]*+)++(\d++)"
_HEADER = re.compile(rb"P([14])%b%b\s|P([2356])%b%b%b\s" % ((_NUMBER,) * 5))


def open_file(path: Path, dataset: str | None) -> Picture:
    """Read the header."""
    with path.open("rb") as file:
        header = _HEADER.match(file.read(65536))
    if header is None:
        raise OSError("no PNM header")
    kind, width, height, *maximum = (int(n) for n in header.groups() if n is not None)
    white = maximum[0] if maximum else 1
    if not 0 < white < 65536:
        raise OSError(f"its maximum is {white}")
    shape = (height, width, 3) if kind in _COLOURS else (height, width)
    dtype: np.dtype = np.dtype(np.uint8 if white < 256 else np.uint16)
    if kind in _BITS:
        dtype = np.dtype(bool)

    def decode() -> np.ndarray:
        data = path.read_bytes()[header.end() :]
        if kind == 4:
            row_bytes = (width + 7) // 8
            rows = np.frombuffer(data, np.uint8, height * row_bytes).reshape(height, -1)
            return np.unpackbits(rows, axis=1, count=width) == 0
        if kind > 4:
            flat = np.frombuffer(data, dtype.newbyteorder(">"), math.prod(shape))
            return flat.astype(dtype).reshape(shape)
        words = re.sub(rb"#[^\r\n]*", b"", data).split()
        if kind == 1:
            return np.frombuffer(b"".join(words), np.uint8).reshape(shape) == ord("0")
        return np.array(words, dtype).reshape(shape)

    colour = "rgb" if len(shape) == 3 else None
    axes = "YXS"[: len(shape)]
    return Picture(
        path, "pnm", shape, Encoding.up_to(dtype, white), axes, Whole(decode), colour=colour
    )


def write(path: Path, picture: Picture, samples: np.ndarray) -> None:
    """Write a whole picture, in the binary variant that fits it."""
    height, width = samples.shape[:2]
    if samples.dtype == bool:
        header = f"P4\n{width} {height}\n"
        data = np.packbits(~samples, axis=1)
    else:
        white = picture.encoding.white
        header = f"P{5 if samples.ndim == 2 else 6}\n{width} {height}\n{white}\n"
        data = samples.astype(samples.dtype.newbyteorder(">"))
    path.write_bytes(header.encode() + data.tobytes())
