"""What the tests of files share."""

import numpy as np

from fe_ddtv.io.field import Field
from fe_ddtv.io.output import Output
from fe_ddtv.io.slices import open_picture


def samples(shape, dtype=np.uint8):
    """Seeded noise over an integer type's whole range, or from 0 to 1."""
    rng, dtype = np.random.default_rng(7), np.dtype(dtype)
    if dtype.kind == "f":
        return rng.random(shape).astype(dtype)
    info = np.iinfo(dtype)
    return rng.integers(info.min, info.max, shape, endpoint=True).astype(dtype)


def field_of(path, dataset=None, **flags):
    return Field(open_picture(path, dataset), **flags)


def copy(path, name, change=lambda u: u, dtype=None, overwrite=False, **flags):
    """Take a file the way the command does, with `change` as the solve, to `name` beside it."""
    field = field_of(path, **flags)
    output = Output(path.parent / name, field, overwrite, dtype)
    output.check()
    for output.frame in field.each_frame():
        values = output.frame[...]
        if values.dtype.kind != "f":
            narrow = values.dtype.kind in "iu" and values.itemsize <= 2
            values = values / (np.iinfo(values.dtype).max if narrow else 1)
        output[...] = change(values)
        output.flush()
    output.write()
    return path.parent / name
