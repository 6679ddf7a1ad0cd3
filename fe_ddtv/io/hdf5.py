"""HDF5 through h5py, block by block, with no need for a parallel build of the library."""

import io
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from .attributes import (
    axes_named,
    named_attributes,
    names_of,
    read_nodata,
    read_spacing,
    written_attributes,
)
from .contiguous import Contiguous
from .picture import Encoding, FileError, Index, Picture, choose, listed

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer


def open_file(path: Path, dataset: str | None) -> Picture:
    """Read the header."""
    with h5py.File(path, "r", locking=False) as file:
        if "minc-2.0" in file:
            raise FileError(f"{path} is MINC2, which is not read; convert it with mnc2nii")
        items: dict[str, h5py.HLObject] = {"/": file}
        file.visititems(items.__setitem__)
        every = [name for name, item in items.items() if isinstance(item, h5py.Dataset)]
        if dataset and isinstance(file.get(dataset), h5py.Dataset):  # it may be a link
            names = [dataset.strip("/")]
        else:
            names = [n for n in every if file[n].shape and file[n].dtype.kind in "biufc"]
            names = [n for n in names if not file[n].is_scale]
        name = names[choose(path, names, dataset, [file[n].shape for n in names])]
        array = file[name]
        shape = array.shape or ()
        dtype = array.dtype
        chunks = array.chunks
        axes = axes_named(_dimension_names(array), len(shape))
        attributes = _attributes(array)
        groups = {n: _attributes(item) for n, item in items.items() if isinstance(item, h5py.Group)}
        lost = listed("the other datasets", [n for n in every if file[n] != array])
        absent = _absent_filters(array)

    def load(index: Index) -> np.ndarray:
        with h5py.File(path, "r", locking=False) as file:
            try:
                return file[name][index]
            except OSError:
                if not absent:
                    raise
        raise FileError(
            f"cannot read {path}: it needs the HDF5 filter {absent}; pip install hdf5plugin for "
            "the common ones, or rewrite it with h5repack -f NONE where the filter is installed"
        )

    calibration = read_spacing(attributes, axes)
    return Picture(
        path,
        "hdf5",
        shape,
        Encoding.usual(dtype),
        axes,
        load,
        nodata=read_nodata(attributes, dtype),
        chunks=chunks,
        native={"name": name, "groups": groups, "attributes": attributes},
        inherited=named_attributes(groups, attributes),
        lost=lost,
        partial=len(every) > 1,
        spacing=calibration.spacing,
        unit=calibration.unit,
    )


def _dimension_names(array: h5py.Dataset) -> list[str]:
    """Return each dimension's label, or else the name of its scale, as netCDF stores it."""
    names = []
    for dimension in array.dims:
        if dimension.label:
            names.append(dimension.label)
        else:
            scale = "".join(dataset.name for dataset in dimension.values())
            names.append(scale.rpartition("/")[2])
    return names


def _absent_filters(array: h5py.Dataset) -> str:
    """Load the filters of a dataset, and name those that are not installed."""
    properties = array.id.get_create_plist()
    filters = [properties.get_filter(k) for k in range(properties.get_nfilters())]
    if not all(h5py.h5z.filter_avail(code) for code, *_ in filters):
        with suppress(ImportError):
            import hdf5plugin  # noqa: F401
    absent = [(code, name) for code, _, _, name in filters if not h5py.h5z.filter_avail(code)]
    return ", ".join(f"{code} {name.decode(errors='replace')}".strip() for code, name in absent)


def _attributes(item: h5py.HLObject) -> dict[str, object]:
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

    def write(self, data: ReadableBuffer) -> int:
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
    native = picture.native
    dtype = picture.encoding.dtype
    # Before version 1.8 an attribute had at most 64 kB.
    with _DeferredErrors(path, "w+") as raw, h5py.File(raw, "w", libver=("v108", "latest")) as file:
        for name, attributes in native.get("groups", {}).items():
            file.require_group(name).attrs.update(attributes)
        array = file.create_dataset(native.get("name", "data"), picture.shape, dtype, dcpl=layout)
        array.attrs.update(written_attributes(picture))
        for dimension, name in zip(array.dims, names_of(picture) or [], strict=False):
            dimension.label = name or ""
        offset = array.id.get_offset()
    if raw.failure:
        raise raw.failure
    return Contiguous(path, offset, picture.shape, dtype)
