"""From the arguments of `denoise` to a solve by blocks, and to its `Result`."""

from __future__ import annotations

import math
import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import cast

import numpy as np

from ..arrays.blocks import full_scale, precision
from ..arrays.checked import CheckedCall
from ..arrays.memory import Shortage, budget_for, in_bytes, outline_of, room_in
from ..arrays.types import Writable
from ..citations import cite
from ..domain import Domain
from ..domain.grid.decomposition import times
from ..driver.output import require_writable
from ..model.bounds import checked_bounds
from ..model.checks import checked_weight
from ..options import Options
from ..parallel import Ranks, collective
from ..parallel.errors import require_same
from ..problems.defaults import is_automatic, weight_from_samples
from ..problems.memory import Outline
from ..problems.traits import Traits
from ..problems.weight import Choice
from ..result import Noise, Result, constant
from ..solver.listing import view
from ..solver.solution import Solution
from . import obstacle
from .patch import STRENGTH_MARGIN, WholeImage
from .schwarz import StreamedSchwarz
from .scratch import Scratch
from .storage import file_of, share_values
from .survey import Survey
from .tiling import AFTER, BEFORE, Tiling
from .transfer import Transfer

# By number of axes: the usual overlap, and the side of the least block that is worth a solve.
_SIZES = {1: (256, 64), 2: (16, 24), 3: (14, 12), 4: (8, 8)}


def solve_by_blocks(call: CheckedCall, shortage: Shortage) -> Result:
    """Solve a call that does not fit in memory, or say why that is not possible either."""
    request = call.request
    options = call.solver.options
    layout = Ranks(request.comm)
    out = request.out
    reason = obstacle(request, options)
    if reason is not None or out is None:
        raise ValueError(f"{shortage}, and {reason or 'without out'} it cannot go block by block")
    require_same(layout.comm, {"weight": request.weight})
    automatic = is_automatic(request.weight, request.sigma, True, call.channels)
    weight = None if automatic else checked_weight(request.weight)
    _require_separate(call, out, layout)
    require_writable(options, layout)

    single = full_scale(call.image.dtype) != 1 and getattr(out, "dtype", None) == np.float32
    dtype = np.dtype(np.float32) if single else precision(call.image.dtype)
    outline = replace(outline_of(call), dtype=dtype, automatic=False, rounds=False, by_blocks=True)
    room_per_channel = room_in(options["memory"]) / call.channels
    if hasattr(out, "stream"):
        out.stream(layout.comm)
    cells_per_read = max(room_per_channel / 64, 4096)
    with closing(Transfer(call.image, out, call.axis, dtype, layout, cells_per_read)) as transfer:
        # A budget or a disk that is too small is refused before the image is read.
        _scratch(transfer, options, _tiling(transfer, outline)).close()
        survey = Survey(transfer, call.spacing, max(room_per_channel / 160, 4096))
        choice = _choice(call, survey, outline, weight)
        whole = _whole_image(call, survey, outline, choice)
        tiling = _tiling(transfer, outline, whole)
        with closing(_scratch(transfer, options, tiling)) as scratch:
            survey.start(whole, tiling, scratch)
            method = StreamedSchwarz(call.solver, whole, tiling, transfer, scratch)
            ending = method.solve()
    return replace(_result(call, method, ending), trials=choice.trials)


def _require_separate(call: CheckedCall, out: Writable, layout: Ranks) -> None:
    """Refuse an `out` that is the image, or that the ranks do not share."""
    with collective(layout.comm):
        if share_values(call.image, out):
            raise ValueError("a solve by blocks reads the image again, so out must not be the same")
        if layout.size > 1 and isinstance(out, np.ndarray) and not file_of(out):
            raise ValueError(
                "a rank's share differs from block to block, so out must be in a file that all "
                "ranks have open, such as a memory map or a Zarr array"
            )


def _choice(call: CheckedCall, survey: Survey, outline: Outline, weight: float | None) -> Choice:
    """Return the given `weight`, or for None the one that suits the noise."""
    transfer = survey.transfer
    sigma = call.request.sigma
    if weight is not None:
        return Choice(weight, sigma if isinstance(sigma, Noise) else None)
    return weight_from_samples(
        transfer.shape,
        call.spacing,
        call.channels,
        transfer.pick,
        survey.span,
        transfer.layout,
        outline.regulariser,
        sigma,
    )


def _whole_image(call: CheckedCall, survey: Survey, outline: Outline, choice: Choice) -> WholeImage:
    """Return what all blocks share."""
    bounds = checked_bounds(call.request.bounds)
    whole = survey.whole_image(float(choice.weight), choice.noise, outline.regulariser, bounds)
    replace(call.storage(), scales=whole.scales).require_range(whole.box)
    return whole


def _tiling(transfer: Transfer, outline: Outline, whole: WholeImage | None = None) -> Tiling:
    """Return the blocks for an image, or before it has been surveyed for the simplest data."""
    options = outline.options
    shape = transfer.shape
    ranks = transfer.layout.size
    axes = max(sum(n > 16 for n in shape), 1)
    usual_overlap, least_side = _SIZES[axes]
    # Several ranks have halos, and uneven shares.
    share = min(1.5 / ranks, 1)
    margin = BEFORE + AFTER
    flatness = 1.0
    if whole is not None:
        outline = replace(outline, traits=whole.traits)
        margin += 2 * whole.margin
        flatness = min(max(whole.flatness, 1), 6)

    cells = outline.cells_within(room_in(options["memory"]) - transfer.buffers) / share
    side = (cells / math.prod(sorted(shape)[:-axes])) ** (1 / axes) - margin
    wanted = min(usual_overlap * math.sqrt(flatness), side / 4)
    overlap = options.get("overlap", max(int(wanted), least_side // 4))
    if not overlap:
        raise ValueError("a solve by blocks needs a ddtv_overlap of at least 1")

    def smallest_block(margin: int) -> int:
        width = max(least_side, 3 * overlap, ranks + overlap) + margin
        return math.prod(min(n, width) for n in shape)

    def least_budget(outline: Outline, margin: int) -> str:
        needed = 1.05 * outline.peak(share * smallest_block(margin)) + transfer.buffers
        return in_bytes(budget_for(needed))

    if cells < smallest_block(margin):
        message = f"ddtv_memory is too small: one block needs {least_budget(outline, margin)}"
        if whole is None:
            worst = replace(outline, traits=Traits.worst())
            most = least_budget(worst, margin + 2 * STRENGTH_MARGIN)
            message += f", or up to {most} with no-data cells or uneven noise"
        raise ValueError(message)
    return Tiling.within(shape, cells, overlap, margin, transfer.chunks)


def _scratch(transfer: Transfer, options: Options, tiling: Tiling) -> Scratch:
    file = file_of(transfer.out)
    beside = file.parent if file and file.parent.is_dir() else None
    folder = Path(options.get("scratch", None) or beside or tempfile.gettempdir()).absolute()
    reserved = 0
    if beside and folder.is_dir() and folder.stat().st_dev == beside.stat().st_dev:
        reserved = getattr(transfer.out, "disk_needed", 0)
    return Scratch(folder, tiling, transfer.channels, transfer.dtype, transfer.layout, reserved)


def _result(call: CheckedCall, method: StreamedSchwarz, reason: str) -> Result:
    options = method.options
    last = method.ledger.total()
    tiling = method.tiling
    met = reason in ("gap", "callback") or (options["stop"] == "none" and last.meets(method.rtol))
    solution = Solution(
        u=np.empty(0, method.transfer.dtype),
        p=constant(np.empty(0)),
        weight=method.whole.weight,
        energy=last.energy,
        gap=last.gap,
        iterations=len(method.history),
        converged=met,
        reason=reason,
        history=method.history,
        bulk_gap=last.bulk_gap,
        noise=method.whole.noise,
        quantised_gap=method.quantised.total().gap if method.transfer.quantiser else None,
    )
    count = len(tiling.blocks())
    text = (
        f"{times(tiling.shape)} pixels in {count} blocks of {times(tiling.widths)}, one at a time"
    )
    # A report asks no more than this of a domain.
    described = SimpleNamespace(layout=method.layout, subdomain_count=count, describe=lambda: text)
    domain = cast(Domain, described)
    if options["view"]:
        view(options, domain)
    cite("ChangTaiWangYang2015")
    advice = "flat regions may be too wide for a block, so try more memory"
    if call.storage().narrows(method.transfer.dtype):
        advice += f", or out's type {method.transfer.out_dtype} may be too coarse"
    call.solver.report(solution, domain, advice)
    box = tuple(slice(0, n) for n in call.shape)
    return solution.result(call.request.out, constant(None), None, box=box)
