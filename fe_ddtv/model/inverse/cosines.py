"""The cosine transform of a field, in which a blur with an even kernel is diagonal."""

import math
from collections.abc import Sequence

import numpy as np

from ...domain.storage import aligned_empty
from ...kernels.cosine import Lines, Tables, cosine_transform, lines_at_once, tables_of
from ...parallel import ThreadPool
from ...parallel.threads import even_parts

# Values below which waking a thread costs more than it saves.
_WORK_PER_THREAD = 250_000


def transform(field: np.ndarray, axes: Sequence[int], inverse: bool, team: ThreadPool) -> None:
    """Replace a field by its cosine transform along some axes, or undo that.

    The factor of the transform is left open. Our kernel is several times faster than SciPy, which
    takes the lengths with a large prime factor, and the arrays with too few lines for a vector.
    """
    for axis in axes:
        length = field.shape[axis]
        inner = math.prod(field.shape[axis + 1 :])
        lines = Lines(math.prod(field.shape[:axis]), inner if inner > 1 else None)
        tables = tables_of(length, field.dtype)
        if tables is None or 4 * (lines.inner or lines.outer) < lines_at_once(field.dtype):
            from scipy import fft

            along = fft.idct if inverse else fft.dct
            field[...] = along(field, axis=axis, overwrite_x=True, workers=team.size)
            continue

        def run(batches: tuple[int, int], lines: Lines = lines, tables: Tables = tables) -> None:
            space = aligned_empty((tables.length, lines_at_once(field.dtype)), field.dtype)
            cosine_transform(field, lines, tables, int(inverse), space, *batches)

        threads = max(min(team.size, field.size // _WORK_PER_THREAD), 1)
        team.map(run, even_parts(0, lines.batches(field.dtype), threads))


def eigenvalues(kernels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return by what the blur with each of some even kernels multiplies each cosine."""
    values = kernels
    for n, m in zip(shape, kernels.shape[1:], strict=True):
        angles = np.outer(np.arange(m) - m // 2, np.pi / n * np.arange(n))
        values = np.tensordot(values, np.cos(angles), (1, 0))
    return values
