"""The figure of ``--plot``: input, result, residual and convergence."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..io.field import Field
from ..io.output import Output
from ..io.picture import require
from ..io.staging import check_destination, commit, scratch
from ..result import Record

_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")
_PIXELS = 1024  # along a side; a larger image is sampled


class Panels(NamedTuple):
    """A line or a plane of the input and of the result, with channels on a last axis."""

    before: np.ndarray
    after: np.ndarray
    aspect: float
    caption: str


def check(path: Path, overwrite: bool) -> None:
    """Raise now if the figure cannot be made."""
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"--plot {path} must end in one of {', '.join(_SUFFIXES)}")
    require("matplotlib", "plot")
    check_destination(path, overwrite)


def panels(field: Field, output: Output, means: Sequence[Any] | None) -> Panels:
    """Cut out what is shown: of a volume, the middle slice."""
    stride = -(-max(field.grid) // _PIXELS) if len(field.grid) > 1 else 1
    cut = [slice(0, n, stride) for n in field.grid]
    steps, caption = list(field.spacing), ""
    letters = [field.picture.axes[axis] for axis in field.space]
    # Time and depth come before the plane, whatever the file's order.
    across = tuple(
        sorted(range(len(cut)), key=lambda a: letters[a] not in "TZ")[: max(len(cut) - 2, 0)]
    )
    for axis in across:
        middle = field.grid[axis] // 2
        cut[axis], caption = slice(middle, middle + 1), f", slice {middle}"
    steps = [step for axis, step in enumerate(steps) if axis not in across]
    before = field.cells(tuple(cut), holes=True)
    if means is not None:
        after = np.where(output.section(tuple(cut))[..., None] > 0.5, means[1], means[0])
    elif (channel := field.channel_axis) is None:
        after = output.section(tuple(cut))[..., None]
    else:
        cut.insert(channel, slice(None))
        after = np.moveaxis(output.section(tuple(cut)), channel, -1)
    return Panels(before.squeeze(across), after.squeeze(across), steps[0] / steps[-1], caption)


def draw(
    path: Path, shown: Panels, history: Sequence[Record], target: float, overwrite: bool
) -> None:
    """Write the figure."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(16, 4.2), layout="constrained")
    *pictures, convergence = figure.subplots(1, 4)
    residual = shown.before - shown.after
    # One grey scale for both pictures, which a few hot pixels of the input do not stretch.
    known = np.append(shown.before, shown.after)
    dark, bright = np.nanpercentile(np.where(np.isfinite(known), known, np.nan), [0.5, 99.5])
    low, high = min(dark, np.nanmin(shown.after)), max(bright, np.nanmax(shown.after))
    high = high if high > low else low + 1
    titles = (f"input{shown.caption}", "result", "input − result")
    for axes, title, values in zip(pictures, titles, (*shown[:2], residual), strict=True):
        axes.set_title(title)
        if values.ndim == 2:
            axes.plot(values, linewidth=0.8)
            continue
        axes.set_axis_off()
        if values is residual:
            mean = values.mean(axis=-1)
            limit = np.abs(mean[np.isfinite(mean)]).max(initial=0) or 1
            image = axes.imshow(mean, "RdBu_r", vmin=-limit, vmax=limit, aspect=shown.aspect)
            figure.colorbar(image, ax=axes, shrink=0.8)
        elif values.shape[-1] == 3:
            colours = np.nan_to_num((values - low) / (high - low)).clip(0, 1)
            axes.imshow(colours, aspect=shown.aspect)
        else:
            axes.imshow(values.mean(axis=-1), "gray", vmin=low, vmax=high, aspect=shown.aspect)

    bounded = [record for record in history if 0 < record.gap < np.inf]
    convergence.semilogy([r.iteration for r in bounded], [r.gap for r in bounded], ".-")
    if target > 0:
        convergence.axhline(target, color="gray", linestyle="--", label="tolerance")
        convergence.legend()
    convergence.set(title="convergence", xlabel="iteration", ylabel="duality gap")
    with scratch(path) as staged:
        figure.savefig(staged, dpi=110)
        commit(staged, path, overwrite)
