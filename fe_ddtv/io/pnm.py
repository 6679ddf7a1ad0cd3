"""PBM, PGM and PPM. Pillow would cut 16-bit colour to 8 bits and rescale other maxima."""

import math
import re
from pathlib import Path

import numpy as np

from .picture import Encoding, Picture, Whole

_NUMBER = rb"(?:\s|#[^\r\n]*+)++(\d++)"
_HEADER = re.compile(rb"P([14])%b%b\s|P([2356])%b%b%b\s" % ((_NUMBER,) * 5))


def open_file(path: Path, dataset: str | None) -> Picture:
    """Read the header."""
    with path.open("rb") as file:
        header = _HEADER.match(file.read(65536))
    if header is None:
        raise OSError("no PNM header")
    kind, width, height, white = [*(int(n) for n in header.groups() if n is not None), 1][:4]
    if not 0 < white < 65536:
        raise OSError(f"its maximum is {white}")
    shape = (height, width, 3) if kind in (3, 6) else (height, width)
    dtype = np.dtype(bool if kind in (1, 4) else np.uint8 if white < 256 else np.uint16)

    def decode() -> np.ndarray:
        data = path.read_bytes()[header.end() :]
        if kind == 4:
            rows = np.frombuffer(data, np.uint8, height * -(-width // 8)).reshape(height, -1)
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
        header, data = f"P4\n{width} {height}\n", np.packbits(~samples, axis=1)
    else:
        white = picture.encoding.white
        header = f"P{5 if samples.ndim == 2 else 6}\n{width} {height}\n{white}\n"
        data = samples.astype(samples.dtype.newbyteorder(">"))
    path.write_bytes(header.encode() + data.tobytes())
