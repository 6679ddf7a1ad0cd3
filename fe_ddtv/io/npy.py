"""NumPy's .npy, block by block. Object arrays are refused from the header, never unpickled."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from .picture import Encoding, FileError, Index, Picture


def open_file(path: Path, dataset: str | None) -> Picture:
    """Read the header."""
    with path.open("rb") as file:
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise FileError(f"{path} holds pickled Python objects, which are never loaded")

    def load(index: Index) -> np.ndarray:
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[index], order="C")

    return Picture(path, "npy", shape, Encoding.usual(dtype), "?" * len(shape), load)


@dataclass(frozen=True)
class Contiguous:
    """An array in C order somewhere in a file, of which each rank can write its own block.

    It uses plain writes. A memory map would crash on a full disk, and two machines that share a
    page of it would overwrite each other.
    """

    path: Path
    offset: int
    shape: tuple[int, ...]

    def __setitem__(self, index: Index, block: np.ndarray) -> None:
        # Runs are contiguous in the file from the last axis that the block does not span.
        split = max((a for a, n in enumerate(self.shape) if block.shape[a] < n), default=0)
        corner = np.array([part.start for part in index])
        with self.path.open("r+b") as file:
            for run in np.ndindex(block.shape[:split]):
                start = corner + (run + (0,) * (block.ndim - split))
                place = int(np.ravel_multi_index(start, self.shape))
                file.seek(self.offset + block.itemsize * place)
                file.write(np.ascontiguousarray(block[run]).view(np.uint8).data)


def create(path: Path, picture: Picture) -> Contiguous:
    """Write the header."""
    descr = npy.dtype_to_descr(picture.encoding.dtype)
    with path.open("wb") as file:
        npy.write_array_header_1_0(
            file, {"descr": descr, "fortran_order": False, "shape": picture.shape}
        )
        return Contiguous(path, file.tell(), picture.shape)
