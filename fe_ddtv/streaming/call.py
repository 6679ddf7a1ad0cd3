"""From the arguments of `denoise` to a solve by blocks, and to its `Result`."""

from __future__ import annotations

import math
import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..arrays.blocks import full_scale, precision
from ..arrays.call import ArrayCall
from ..arrays.memory import TooLarge, budget_for, bytes_per_value, in_bytes, room_in
from ..citations import cite
from ..domain.grid.decomposition import times
from ..model.bounds import checked_bounds
from ..model.checks import checked_weight
from ..options import Options
from ..options.parsing import chosen
from ..parallel import Ranks, collective
from ..problems.defaults import is_automatic, weight_from_samples
from ..regularisers import REGULARISERS
from ..result import Result, constant
from ..solver.listing import view
from ..solver.output import require_writable
from ..solver.solution import Solution
from . import obstacle
from .patch import FEATURES, STRENGTH_MARGIN, Statement
from .schwarz import StreamedSchwarz
from .scratch import Scratch
from .storage import file_of, share_values
from .survey import Survey
from .tiling import AFTER, BEFORE, Tiling
from .transfer import Transfer

# By number of axes: the usual overlap, and the side of the least block that is worth a solve.
_SIZES = {1: (256, 64), 2: (16, 24), 3: (14, 12), 4: (8, 8)}


def denoise_by_blocks(refusal: TooLarge, arguments: dict[str, Any]) -> Result:
    """Solve the call of `denoise` that was too large, or say why that is not possible either."""
    call: ArrayCall = refusal.call
    solver, options, out, layout = call.solver, call.solver.options, call.out, Ranks(call.comm)
    if reason := obstacle(arguments, options) or out is None and "without out":
        raise ValueError(f"{refusal}, and {reason} it cannot go block by block") from None
    weight, sigma, tv, bounds = (arguments[name] for name in ("weight", "sigma", "tv", "bounds"))
    call.require_same(weight=weight, sigma=sigma, tv=tv, bounds=bounds)
    image, axis = call.image, call.axis
    channels = 1 if axis is None else image.shape[axis]
    chosen("tv", tv, REGULARISERS)
    automatic, bounds = is_automatic(weight, sigma, True, channels), checked_bounds(bounds)
    weight = weight if automatic else checked_weight(weight)
    with collective(layout.comm):
        if share_values(image, out):
            raise ValueError("a solve by blocks reads the image again, so out must not be the same")
        if layout.size > 1 and isinstance(out, np.ndarray) and not file_of(out):
            raise ValueError(
                "a rank's share differs from block to block, so out must be in a file that all "
                "ranks have open, such as a memory map or a Zarr array"
            )
    require_writable(options, layout)

    single = full_scale(image.dtype) != 1 and getattr(out, "dtype", None) == np.float32
    dtype = np.dtype(np.float32) if single else precision(image.dtype)
    values = room_in(options["memory"]) / channels
    if hasattr(out, "stream"):
        out.stream(layout.comm)
    with closing(Transfer(image, out, axis, dtype, layout, max(values / 64, 4096))) as transfer:
        # A budget or a disk that is too small is refused before the image is read.
        known = {"isotropic"} if tv == "isotropic" else set()
        _scratch(transfer, options, _tiling(transfer, options, known)).close()
        survey, noise = Survey(transfer, call.spacing, max(values / 160, 4096)), sigma
        if automatic:
            samples = (transfer.shape, call.spacing, channels, transfer.pick, survey.span, layout)
            noise, weight = weight_from_samples(*samples, tv == "isotropic", sigma)
        statement = survey.statement(weight, noise, tv, bounds)
        replace(call.storage(), scales=statement.scales).require_range(statement.box)
        tiling = _tiling(transfer, options, statement.features, statement)
        with closing(_scratch(transfer, options, tiling)) as scratch:
            survey.start(statement, tiling, scratch)
            method = StreamedSchwarz(solver, statement, tiling, transfer, scratch)
            reason = method.solve()
    return _result(call, method, reason)


def _tiling(
    transfer: Transfer, options: Options, features: set[str], statement: Statement | None = None
) -> Tiling:
    """Return the blocks for a statement, or before it is known for the simplest one."""
    shape, ranks, s = transfer.shape, transfer.layout.size, statement
    axes = max(sum(n > 16 for n in shape), 1)
    (usual, least), margin = _SIZES[axes], BEFORE + AFTER + 2 * (s.margin if s else 0)

    def per_cell(features: set[str]) -> float:
        # Several ranks have halos, and uneven shares.
        size = bytes_per_value(transfer.dtype, len(shape), options, features, True)
        return size * transfer.channels * min(1.5 / ranks, 1)

    def smallest(overlap: int, margin: int) -> int:
        return math.prod(min(n, max(least, 3 * overlap, ranks + overlap) + margin) for n in shape)

    cells = max(room_in(options["memory"]) - transfer.buffers, 0) / per_cell(features)
    side = (cells / math.prod(sorted(shape)[:-axes])) ** (1 / axes) - margin
    wanted = usual * math.sqrt(min(max(s.flatness if s else 1, 1), 6))
    overlap = options.get("overlap", max(int(min(wanted, side / 4)), least // 4))
    if not overlap:
        raise ValueError("a solve by blocks needs a ddtv_overlap of at least 1")
    if cells < smallest(overlap, margin):
        needs = [(features, margin), (features | FEATURES, BEFORE + AFTER + 2 * STRENGTH_MARGIN)]
        low, high = (
            in_bytes(budget_for(1.05 * smallest(overlap, m) * per_cell(f) + transfer.buffers))
            for f, m in needs
        )
        more = "" if s else f", or up to {high} with no-data cells or uneven noise"
        raise ValueError(f"ddtv_memory is too small: one block needs {low}{more}")
    return Tiling.within(shape, cells, overlap, margin, transfer.chunks)


def _scratch(transfer: Transfer, options: Options, tiling: Tiling) -> Scratch:
    file = file_of(transfer.out)
    beside = file.parent if file and file.parent.is_dir() else None
    folder = Path(options.get("scratch", None) or beside or tempfile.gettempdir()).absolute()
    reserved = 0
    if beside and folder.is_dir() and folder.stat().st_dev == beside.stat().st_dev:
        reserved = getattr(transfer.out, "disk_needed", 0)
    return Scratch(folder, tiling, transfer.channels, transfer.dtype, transfer.layout, reserved)


def _result(call: ArrayCall, method: StreamedSchwarz, reason: str) -> Result:
    options, last, tiling = method.options, method.ledger.total(), method.tiling
    met = reason in ("gap", "callback") or (options["stop"] == "none" and last.meets(method.rtol))
    solution = Solution(
        u=np.empty(0, method.transfer.dtype),
        p=constant(None),
        weight=method.statement.weight,
        energy=last.energy,
        gap=last.gap,
        iterations=len(method.history),
        converged=met,
        reason=reason,
        history=method.history,
        bulk_gap=last.bulk_gap,
        noise=method.statement.noise,
        quantised_gap=method.quantised.total().gap if method.transfer.quantiser else None,
    )
    count = len(tiling.blocks())
    text = (
        f"{times(tiling.shape)} pixels in {count} blocks of {times(tiling.widths)}, one at a time"
    )
    domain: Any = SimpleNamespace(
        layout=method.layout, subdomain_count=count, describe=lambda: text
    )
    if options["view"]:
        view(options, domain)
    cite("ChangTaiWangYang2015")
    advice = "flat regions may be too wide for a block, so try more memory"
    if call.storage().narrows(method.transfer.dtype):
        advice += f", or out's type {method.transfer.out_dtype} may be too coarse"
    call.solver.report(solution, domain, advice)
    return solution.result(call.out, solution.p, None, box=tuple(slice(0, n) for n in call.shape))
