"""What every format is read into and written from."""

from __future__ import annotations

import importlib
import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from types import EllipsisType, ModuleType
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

#: A block of an array: a slice for each axis.
Index = tuple[slice, ...]
#: What may stand in the brackets of a `Field` or an `Output`. `full_index` makes it an `Index`.
Key = slice | EllipsisType | tuple[slice | EllipsisType, ...]

#: The length of each unit.
METRES = {"pm": 1e-12, "Å": 1e-10, "nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "cm": 1e-2, "dm": 0.1}
METRES |= {"inch": 0.0254, "m": 1.0, "km": 1e3}
_UNIT_NAMES = {
    **{
        f"{prefix}meter": f"{prefix[:1]}m"
        for prefix in ("pico", "nano", "milli", "centi", "kilo", "")
    },
    **dict.fromkeys(["um", "μm", "\\u00b5m", "micron", "micrometer"], "µm"),
    **dict.fromkeys(["å", "a", "\\u00c5", "\\u212b", "angstrom", "ångström"], "Å"),
    **dict.fromkeys(["in", "inche"], "inch"),
}
#: The letters of axes whose entries are pictures of their own: time, stage positions and so on.
FRAMES = "TRMPAVLJK"
CONVERT = "save it as an uncompressed TIFF, for instance with Fiji or ImageMagick"
# How libraries say that a file is beyond them.
_UNSUPPORTED = re.compile(
    r"(?i)not supported|unsupported|unrecognized mode|cannot handle|requires|codec"
)
# The EXIF orientations that swap rows and columns, and the axes that each one then reverses.
_TRANSPOSED = (5, 6, 7, 8)
_REVERSED = {2: (1,), 3: (0, 1), 4: (0,), 6: (1,), 7: (0, 1), 8: (0,)}


class BlockArray(Protocol):
    """An array on disk, which is read and written a block at a time."""

    def __getitem__(self, index: Index) -> np.ndarray: ...

    def __setitem__(self, index: Index, block: np.ndarray) -> None: ...


@dataclass(frozen=True)
class Encoding:
    """How stored samples stand for the solver's values: ``value = sample / white + offset``."""

    dtype: np.dtype
    white: float
    offset: float = 0.0
    ceiling: int | None = None  # the greatest sample, where the file does not use the whole type

    @classmethod
    def usual(cls, dtype: DTypeLike) -> Encoding:
        """Return the library's own convention: 8- and 16-bit integers span 0 to 1."""
        stored: np.dtype = np.dtype(dtype)
        narrow = stored.kind in "iu" and stored.itemsize <= 2
        return cls(stored, np.iinfo(stored).max if narrow else 1)

    @classmethod
    def up_to(cls, dtype: DTypeLike, white: int) -> Encoding:
        """Return the encoding whose samples run from 0 to `white`, as 12-bit ones do to 4095."""
        usual = cls.usual(dtype)
        return usual if white == usual.white else cls(usual.dtype, white, ceiling=white)

    @property
    def is_usual(self) -> bool:
        """Whether the library would read the samples this way by itself."""
        return self == self.usual(self.dtype)

    @property
    def is_plain(self) -> bool:
        """Whether the samples are floating-point numbers, and the values themselves."""
        return self.dtype.kind == "f" and self.is_usual

    def rounded(self, values: np.ndarray) -> np.ndarray:
        """Return the values that the nearest samples stand for."""
        samples, _ = self.encode(values)
        return self.decode(samples, values.dtype)

    def decode(self, samples: np.ndarray, dtype: DTypeLike = np.float64) -> np.ndarray:
        """Return the values that samples stand for."""
        values = np.divide(samples, self.white, dtype=dtype)
        if self.offset:
            values += self.offset
        return values

    def encode(self, values: np.ndarray) -> tuple[np.ndarray, int]:
        """Return the nearest samples, and how many of them had to be clipped."""
        if self.is_plain:
            return values.astype(self.dtype, copy=False), 0
        samples = np.empty(values.shape, self.dtype)
        clipped = 0
        # In slabs, so that the float64 intermediate stays small.
        step = max(1, 2**16 * len(values) // max(1, values.size))
        for start in range(0, len(values), step):
            slab = (values[start : start + step].astype(np.float64) - self.offset) * self.white
            if self.dtype.kind != "f":
                low, high = self.limits
                np.rint(slab, out=slab)
                clipped += int(np.count_nonzero((slab < low) | (slab > high)))
                np.clip(slab, low, high, out=slab)
            samples[start : start + step] = slab
        return samples, clipped

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest sample of an integer or boolean encoding."""
        if self.dtype.kind == "b":
            return 0, 1
        info = np.iinfo(self.dtype)
        # As a float the largest 64-bit integer rounds up, out of its type.
        high = min(float(info.max), float(np.nextafter(info.max + 1.0, 0)))
        return info.min, self.ceiling or high


@dataclass(frozen=True)
class Picture:
    """A file's header, and a function that reads its samples.

    Attributes
    ----------
    path, format
        Where it is, and its key in `formats.FORMATS`.
    shape, encoding
        Of the samples, upright and with any alpha channel.
    axes
        A letter for each axis: Z, Y, X for space, S for the samples of a pixel, C for separately
        stored channels, one of `FRAMES`, and ? where the file does not say.
    load
        Returns the samples of a block. Only `read` calls it.
    chunks
        The shape of the pieces that are decoded as one, if there are any.
    colour
        "rgb" or "cmyk" if the file says that the channels are those.
    alpha
        What the last channel is if it is no part of the image: "straight" or "premultiplied"
        alpha, or "unknown".
    spacing, unit
        The size of a cell along each axis (None where unknown), and its unit if there is one.
    assumed
        The letters of the axes whose spacing is a default, which the file does not state.
    origin, directions
        The first cell's place, and each spatial axis's step, in DICOM's coordinates and `unit`.
    nodata
        The samples that stand for no data.
    valid
        If the file has a mask, returns for a block which of its cells have data.
    profile, exif
        The ICC profile and the EXIF block.
    native
        Whatever else a file of the same format should inherit.
    inherited, lost
        The names of the metadata in `native`, and of what no output can keep.
    slices
        The file names, if this is a folder with a file for each index of the first axis.
    partial
        Whether the file holds more than this picture.
    """

    path: Path
    format: str
    shape: tuple[int, ...]
    encoding: Encoding
    axes: str
    load: Callable[[Index], np.ndarray]
    chunks: tuple[int, ...] | None = None
    colour: str | None = None
    alpha: str | None = None
    spacing: tuple[float | None, ...] | None = None
    unit: str | None = None
    assumed: str = ""
    origin: np.ndarray | None = None
    directions: tuple[np.ndarray | None, ...] = ()
    nodata: tuple[np.generic, ...] = ()
    valid: Callable[[Index], np.ndarray] | None = None
    profile: bytes | None = None
    exif: bytes | None = None
    native: dict[str, Any] = field(default_factory=dict)
    inherited: tuple[str, ...] = ()
    lost: tuple[str, ...] = ()
    slices: tuple[str, ...] = ()
    partial: bool = False

    def read(self, index: Index = ()) -> np.ndarray:
        """Return a block of samples, or all of them."""
        index += (slice(None),) * (len(self.shape) - len(index))
        with reading(self.path):
            block = np.asarray(self.load(index))
            if block.shape != block_shape(index, self.shape):
                raise OSError("its samples do not have the shape that its header declares")
        return block

    def is_nodata(self, samples: np.ndarray) -> np.ndarray:
        """Tell which samples are among `nodata`."""
        found = np.zeros(samples.shape, bool)
        for value in self.nodata:
            found |= np.isnan(samples) if np.isnan(value) else samples == value
        return found

    def step(self, axis: str, unit: str | None = None) -> float | None:
        """Return the spacing along a named axis, if it is known and can be given in `unit`."""
        if self.spacing is None or axis not in self.axes:
            return None
        step = self.spacing[self.axes.index(axis)]
        if step is None or unit is None:
            return step
        return step * METRES[self.unit] / METRES[unit] if self.unit in METRES else None


class FileError(ValueError):
    """A file cannot be used, and the message says which and why."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises for a damaged file into an error that names the file."""
    try:
        yield
    except FileError, ImportError, MemoryError:
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or truncated ({error})"
        if isinstance(error, NotImplementedError) or _UNSUPPORTED.search(str(error)):
            cause = f"this kind of file is not supported ({error}); {CONVERT}"
        raise FileError(f"cannot read {path}: {cause}") from error


def note(message: str) -> None:
    """Tell the user something that does not stop the work."""
    warnings.warn(message, stacklevel=2)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional library, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"this needs {module}: pip install 'fe_ddtv[{extra}]'") from error


def choose(
    path: Path, names: Sequence[str], wanted: str | None, shapes: Sequence[Sequence[int]]
) -> int:
    """Return the position of the image that the user means, among those in one file."""
    planes = [k for k, shape in enumerate(shapes) if sum(n > 1 for n in shape) > 1]
    if wanted is None and 1 in (len(names), len(planes)):
        return planes[0] if planes else 0
    if wanted is not None and wanted.strip("/") in names:
        return names.index(wanted.strip("/"))
    if not names:
        raise FileError(f"{path} holds no array of numbers")
    largest = sorted(range(len(names)), key=lambda k: -math.prod(shapes[k]))[:8]
    offered = [f"{names[k]} ({size(shapes[k])})" for k in sorted(largest)]
    problem = "holds several images" if wanted is None else f"has no image {wanted!r}"
    if len(names) > len(offered):
        offered.append("...")
    raise FileError(f"{path} {problem}; choose with --dataset from {', '.join(offered)}")


def unit_name(unit: object) -> str | None:
    """Return our spelling of a unit of length."""
    if not unit:
        return None
    spelt = str(unit).lower().replace("metre", "meter").removesuffix("s")
    return _UNIT_NAMES.get(spelt, str(unit))


def in_one_unit(
    path: Path, steps: dict[str, float], units: dict[str, str | None]
) -> tuple[dict[str, float], str | None]:
    """Return the spacing by axis in the unit of X, or none if the units cannot be converted."""
    unit = units.get("X", next(iter(units.values()), None))
    if len(set(units.values())) < 2:
        return steps, unit
    if set(units.values()) <= set(METRES):
        return {a: steps[a] * METRES[str(units[a])] / METRES[str(unit)] for a in steps}, unit
    names = " and ".join(sorted({own or "no unit" for own in units.values()}))
    note(f"{path} has sizes in {names}, which cannot be compared: its spacing is not used")
    return {}, None


def representable(
    values: ArrayLike | Sequence[np.generic], dtype: np.dtype
) -> tuple[np.generic, ...]:
    """Convert numbers, or their spellings, to samples. Leave out any that `dtype` cannot hold."""
    numbers = np.ravel(values)
    with suppress(ValueError), np.errstate(all="ignore"):
        if numbers.dtype.kind not in "iuf":
            numbers = numbers.astype(float)
        samples = numbers.astype(dtype)
        return tuple(samples if dtype.kind == "f" else samples[samples == numbers])
    return ()


def listed(what: str, names: Sequence[str]) -> tuple[str, ...]:
    """Return a phrase that names the first few of `names`, or no phrase if there are none."""
    if not names:
        return ()
    shown = list(names[:5])
    if len(names) > len(shown):
        shown.append("...")
    return (f"{what} {', '.join(shown)}",)


def size(shape: Sequence[int]) -> str:
    """Return a shape as people write it."""
    return "x".join(map(str, shape))


def block_shape(index: Index, shape: Sequence[int]) -> tuple[int, ...]:
    """Return the shape of a block."""
    return tuple(len(range(n)[part]) for part, n in zip(index, shape, strict=True))


def full_index(key: Key, shape: Sequence[int]) -> Index:
    """Return slices and ellipses as one slice with explicit limits for each axis."""
    given = list(key) if isinstance(key, tuple) else [key]
    parts = [part for part in given if part is not ...]
    at = given.index(...) if ... in given else len(given)
    parts[at:at] = [slice(None)] * (len(shape) - len(parts))
    return tuple(slice(*part.indices(n)) for part, n in zip(parts, shape, strict=True))


def upright(samples: np.ndarray, orientation: int, y: int = 0) -> np.ndarray:
    """Apply an EXIF or TIFF orientation to axes `y` and `y + 1`."""
    if orientation in _TRANSPOSED:
        samples = samples.swapaxes(y, y + 1)
    return np.flip(samples, tuple(y + axis for axis in _REVERSED.get(orientation, ())))


def upright_xmp(data: bytes) -> bytes:
    """Return an XMP packet, or any other block, for a picture that has been turned upright."""
    return re.sub(rb"""(tiff:Orientation(?:=["']|>))[2-8]""", rb"\g<1>1", data)


def turned[Item](per_axis: Sequence[Item], orientation: int, y: int = 0) -> tuple[Item, ...]:
    """Return a shape or a spacing as it is after `upright`."""
    items = list(per_axis)
    if orientation in _TRANSPOSED:
        items[y], items[y + 1] = items[y + 1], items[y]
    return tuple(items)


class Whole:
    """The `Picture.load` of a format that is decoded all at once, on first use."""

    def __init__(self, decode: Callable[[], np.ndarray]) -> None:
        self._decode = cache(decode)

    def __call__(self, index: Index) -> np.ndarray:
        """Return a block."""
        return self._decode()[index]
