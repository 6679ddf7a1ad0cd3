"""HDF5 through h5py, block by block, with no need for a parallel build of the library."""

import io
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .attributes import axes_named, names_of, read_spacing, spacing_attributes
from .npy import Contiguous
from .picture import Encoding, Index, Picture, choose


def open_file(path: Path, dataset: str | None) -> Picture:
    """Read the header."""
    with h5py.File(path, "r", locking=False) as file:
        every: list[str] = []
        file.visititems(
            lambda name, item: every.append(name) if isinstance(item, h5py.Dataset) else None
        )
        if dataset and isinstance(file.get(dataset), h5py.Dataset):  # it may be a link
            names = [dataset.strip("/")]
        else:
            names = [n for n in every if file[n].shape and file[n].dtype.kind in "biufc"]
            names = [n for n in names if not file[n].is_scale]
        name = names[choose(path, names, dataset, [file[n].shape for n in names])]
        array = file[name]
        shape, dtype = array.shape or (), array.dtype
        axes = axes_named([dimension.label for dimension in array.dims], len(shape))
        attributes = _attributes(array)
        native = {"name": name, "root": _attributes(file), "attributes": attributes}

    def load(index: Index) -> np.ndarray:
        with h5py.File(path, "r", locking=False) as file:
            return file[name][index]

    spacing = read_spacing(attributes, axes)
    return Picture(
        path,
        "hdf5",
        shape,
        Encoding.usual(dtype),
        axes,
        load,
        native=native,
        partial=len(every) > 1,
        **spacing,
    )


def _attributes(item: Any) -> dict[str, Any]:
    """Return the attributes that mean the same in another file: those without references."""
    types = {key: item.attrs.get_id(key).dtype for key in item.attrs if key != "DIMENSION_LABELS"}
    return {
        key: item.attrs[key]
        for key, dtype in types.items()
        if not dtype.hasobject or h5py.check_string_dtype(dtype)
    }


class _DeferredErrors(io.FileIO):
    """A file that keeps its write errors for later: HDF5 can crash after it has seen one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        length = len(rest)
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return length

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0


def create(path: Path, picture: Picture) -> Contiguous:
    """Lay out one contiguous dataset, so that ranks can fill it without the library."""
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    native = picture.native or {
        "name": "data",
        "root": {},
        "attributes": spacing_attributes(picture),
    }
    with _DeferredErrors(path, "w+") as raw, h5py.File(raw, "w") as file:
        file.attrs.update(native["root"])
        array = file.create_dataset(
            native["name"], picture.shape, picture.encoding.dtype, dcpl=layout
        )
        array.attrs.update(native["attributes"])
        for dimension, name in zip(array.dims, names_of(picture) or [], strict=False):
            dimension.label = name
        offset = array.id.get_offset()
    if raw.failure:
        raise raw.failure
    return Contiguous(path, offset, picture.shape)
