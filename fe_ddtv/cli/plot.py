"""The figure of ``--plot``: input, result, residual, convergence, and the weights tried."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..io.field import Field
from ..io.output import Output
from ..io.picture import require
from ..io.staging import check_destination, commit, scratch
from ..result import Record, Trial

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike

_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")
_PIXELS = 1024  # along a side; a larger image is sampled


class Panels(NamedTuple):
    """A line or a plane of the input and of the result, with channels on a last axis."""

    before: np.ndarray
    after: np.ndarray
    aspect: float
    caption: str


class Curves(NamedTuple):
    """The checks of a solve and its tolerance, and the weights tried and the one chosen."""

    history: Sequence[Record]
    target: float
    trials: Sequence[Trial]
    weight: float | None


def check(path: Path, overwrite: bool) -> None:
    """Raise now if the figure cannot be made."""
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"--plot {path} must end in one of {', '.join(_SUFFIXES)}")
    require("matplotlib", "plot")
    check_destination(path, overwrite)


def panels(field: Field, output: Output, means: Sequence[ArrayLike] | None) -> Panels:
    """Cut out what is shown: of a volume, the middle slice."""
    stride = math.ceil(max(field.grid) / _PIXELS) if len(field.grid) > 1 else 1
    cut = [slice(0, n, stride) for n in field.grid]
    letters = [field.picture.axes[axis] for axis in field.space]
    # All axes but two are cut across. Time and depth go first, whatever the file's order.
    ranked = sorted(range(len(cut)), key=lambda axis: letters[axis] not in "TZ")
    across = tuple(ranked[:-2])
    caption = ""
    for axis in across:
        middle = field.grid[axis] // 2
        cut[axis] = slice(middle, middle + 1)
        caption = f", slice {middle}"
    steps = [step for axis, step in enumerate(field.spacing) if axis not in across]
    before = field.cells(tuple(cut), holes=True)
    if means is not None:
        after = np.where(output.section(tuple(cut))[..., None] > 0.5, means[1], means[0])
    elif (channel := field.channel_axis) is None:
        after = output.section(tuple(cut))[..., None]
    else:
        cut.insert(channel, slice(None))
        after = np.moveaxis(output.section(tuple(cut)), channel, -1)
    return Panels(before.squeeze(across), after.squeeze(across), steps[0] / steps[-1], caption)


def draw(path: Path, shown: Panels, curves: Curves, overwrite: bool) -> None:
    """Write the figure."""
    from matplotlib.figure import Figure

    count = 5 if curves.trials else 4
    figure = Figure(figsize=(4 * count, 4.2), layout="constrained")
    before, after, residual, convergence, *rest = figure.subplots(1, count)
    before.set_title(f"input{shown.caption}")
    after.set_title("result")
    residual.set_title("input − result")
    difference = shown.before - shown.after
    if difference.ndim == 2:  # a signal and its channels
        before.plot(shown.before, linewidth=0.8)
        after.plot(shown.after, linewidth=0.8)
        residual.plot(difference, linewidth=0.8)
    else:
        low, high = _grey_scale(shown)
        _draw_picture(before, shown.before, low, high, shown.aspect)
        _draw_picture(after, shown.after, low, high, shown.aspect)
        _draw_residual(residual, difference, shown.aspect)
    _draw_convergence(convergence, curves.history, curves.target)
    if curves.trials:
        _draw_trials(rest[0], curves.trials, curves.weight)
    with scratch(path) as staged:
        figure.savefig(staged, dpi=110)
        commit(staged, path, overwrite)


def _grey_scale(shown: Panels) -> tuple[float, float]:
    """Return black and white for both pictures. A few hot pixels of the input do not count."""
    values = np.append(shown.before, shown.after)
    dark, bright = np.nanpercentile(np.where(np.isfinite(values), values, np.nan), [0.5, 99.5])
    low = min(dark, np.nanmin(shown.after))
    high = max(bright, np.nanmax(shown.after))
    return low, high if high > low else low + 1


def _draw_picture(axes: Axes, values: np.ndarray, low: float, high: float, aspect: float) -> None:
    axes.set_axis_off()
    if values.shape[-1] == 3:
        colours = np.nan_to_num((values - low) / (high - low)).clip(0, 1)
        axes.imshow(colours, aspect=aspect)
    else:
        axes.imshow(values.mean(axis=-1), "gray", vmin=low, vmax=high, aspect=aspect)


def _draw_residual(axes: Axes, values: np.ndarray, aspect: float) -> None:
    axes.set_axis_off()
    mean = values.mean(axis=-1)
    limit = np.abs(mean[np.isfinite(mean)]).max(initial=0) or 1
    image = axes.imshow(mean, "RdBu_r", vmin=-limit, vmax=limit, aspect=aspect)
    axes.figure.colorbar(image, ax=axes, shrink=0.8)


def _draw_convergence(axes: Axes, history: Sequence[Record], target: float) -> None:
    bounded = [record for record in history if 0 < record.gap < np.inf]
    axes.semilogy(
        [record.iteration for record in bounded], [record.gap for record in bounded], ".-"
    )
    if target > 0:
        axes.axhline(target, color="gray", linestyle="--", label="tolerance")
        axes.legend()
    axes.set(title="convergence", xlabel="iteration", ylabel="duality gap")


def _draw_trials(axes: Axes, trials: Sequence[Trial], chosen: float | None) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    weights = [trial.weight for trial in trials]
    # Scores may be negative, so their axis is linear.
    axes.plot(weights, [trial.score for trial in trials], "o-")
    if chosen is not None:
        # The choice may lie between two trials.
        axes.axvline(chosen, color="C3", linestyle="--", label=f"chosen: {chosen:.4g}")
        axes.legend()
        weights.append(chosen)
    if min(weights) > 0 and max(weights) > 4 * min(weights):
        axes.set_xscale("log")
        # The default labels a short range too sparsely, or so densely that the labels collide.
        span = max(weights) / min(weights)
        steps = (1, 2, 5) if span < 15 else (1, 3) if span < 150 else (1,)
        axes.xaxis.set_major_locator(LogLocator(subs=steps))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.locator_params("x", nbins=4)
    axes.set(title="weights tried", xlabel="weight", ylabel="score (lower is better)")
