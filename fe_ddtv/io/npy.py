"""NumPy's .npy, block by block. Object arrays are refused from the header, never unpickled."""

from pathlib import Path

from numpy.lib import format as npy

from .contiguous import Contiguous
from .picture import Encoding, FileError, Picture


def open_file(path: Path, dataset: str | None) -> Picture:
    """Read the header."""
    with path.open("rb") as file:
        if npy.read_magic(file) == (1, 0):
            shape, fortran, dtype = npy.read_array_header_1_0(file)
        else:
            shape, fortran, dtype = npy.read_array_header_2_0(file)
        samples = Contiguous(path, file.tell(), shape, dtype, fortran)
    if dtype.hasobject:
        raise FileError(f"{path} holds pickled Python objects, which are never loaded")
    # In Fortran's order the runs of samples lie along the first axis.
    runs = None
    if fortran and shape:
        runs = (min(shape[0], 1024),) + (1,) * (len(shape) - 1)
    encoding = Encoding.usual(dtype)
    axes = "?" * len(shape)
    return Picture(path, "npy", shape, encoding, axes, samples.__getitem__, chunks=runs)


def create(path: Path, picture: Picture) -> Contiguous:
    """Write the header."""
    descr = npy.dtype_to_descr(picture.encoding.dtype)
    with path.open("wb") as file:
        npy.write_array_header_1_0(
            file, {"descr": descr, "fortran_order": False, "shape": picture.shape}
        )
        return Contiguous(path, file.tell(), picture.shape, picture.encoding.dtype)
