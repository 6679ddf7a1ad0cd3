"""From the arguments of `denoise` to a solve by blocks, and to its `Result`."""

from __future__ import annotations

import math
import os
import tempfile
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..arrays.blocks import full_scale, precision
from ..arrays.call import ArrayCall
from ..arrays.memory import TooLarge, budget_for, bytes_per_value, in_bytes, room_in
from ..citations import cite
from ..domain.grid.decomposition import times
from ..domain.regulariser import REGULARISERS
from ..model.bounds import checked_bounds
from ..model.checks import checked_weight
from ..options import Options
from ..options.parsing import chosen
from ..parallel import Ranks, collective
from ..problems.defaults import is_automatic, weight_from_samples
from ..result import Result, constant
from ..solver.listing import view
from ..solver.output import require_writable
from ..solver.solution import Solution
from . import obstacle
from .patch import Statement
from .schwarz import StreamedSchwarz
from .scratch import Scratch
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
        if _same_storage(image, out):
            raise ValueError(
                "a solve by blocks reads the image again, so out must be another array"
            )
    require_writable(options, layout)

    single = full_scale(image.dtype) != 1 and getattr(out, "dtype", None) == np.float32
    dtype = np.dtype(np.float32) if single else precision(image.dtype)
    values = room_in(options["memory"]) / channels
    if hasattr(out, "stream"):
        out.stream(layout.comm)
    with closing(Transfer(image, out, axis, dtype, layout, max(values / 64, 4096))) as transfer:
        # A budget or a disk that is too small is refused before the image is read.
        _scratch(transfer, options, _tiling(transfer, options)).close()
        survey, noise = Survey(transfer, call.spacing, max(values / 160, 4096)), sigma
        if automatic:
            samples = (transfer.shape, call.spacing, channels, transfer.pick, survey.span, layout)
            noise, weight = weight_from_samples(*samples, tv == "isotropic", sigma)
        statement = survey.statement(weight, noise, tv, bounds)
        tiling = _tiling(transfer, options, statement)
        with closing(_scratch(transfer, options, tiling)) as scratch:
            survey.start(statement, tiling, scratch)
            method = StreamedSchwarz(solver, statement, tiling, transfer, scratch)
            reason = method.solve()
    return _result(call, method, reason)


def _tiling(transfer: Transfer, options: Options, statement: Statement | None = None) -> Tiling:
    """Return the blocks for a statement, or for the simplest one."""
    shape, ranks, memory, s = transfer.shape, transfer.layout.size, options["memory"], statement
    axes = max(sum(n > 16 for n in shape), 1)
    (usual, least), margin = _SIZES[axes], BEFORE + AFTER + 2 * (s.margin if s else 0)
    size = bytes_per_value(transfer.dtype, len(shape), options, s.features if s else set(), True)
    # Several ranks have halos, and uneven shares.
    size *= transfer.channels * min(1.5 / ranks, 1)
    cells = room_in(memory) / size
    side = (cells / math.prod(sorted(shape)[:-axes])) ** (1 / axes) - margin
    wanted = usual * math.sqrt(min(max(s.flatness if s else 1, 1), 6))
    overlap = options.get("overlap", max(int(min(wanted, side / 4)), least // 4))
    if not overlap:
        raise ValueError("a solve by blocks needs a ddtv_overlap of at least 1")
    needed = math.prod(min(n, max(least, 3 * overlap, ranks + overlap) + margin) for n in shape)
    if cells < needed:
        raise ValueError(
            f"ddtv_memory is {in_bytes(memory)}, but one block needs "
            f"{in_bytes(budget_for(1.05 * needed * size))}"
        )
    return Tiling.within(shape, cells, overlap, margin, transfer.chunks)


def _file_of(array: Any) -> Path | None:
    """Return where a memory map, an HDF5 dataset, a Zarr array or the command's output lies."""
    holders = (getattr(array, name, None) for name in ("file", "store", "picture"))
    for holder in (array, *holders):
        for name in ("filename", "root", "path")[: 1 if holder is array else 3]:
            if isinstance(path := getattr(holder, name, None), str | Path):
                return Path(os.path.realpath(path))
    return None


def _same_storage(image: Any, out: Any) -> bool:
    if {isinstance(x, np.ndarray) for x in (image, out)} == {True} and np.may_share_memory(
        image, out
    ):
        return True
    places = [(_file_of(x), getattr(x, "name", 0), getattr(x, "offset", 0)) for x in (image, out)]
    # The command's output replaces its destination only at the end.
    return image is out or (
        all(places[0][:1]) and places[0] == places[1] and not hasattr(out, "stream")
    )


def _scratch(transfer: Transfer, options: Options, tiling: Tiling) -> Scratch:
    file = _file_of(transfer.out)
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
    call.solver.report(solution, domain)
    return solution.result(call.out, solution.p, None, box=tuple(slice(0, n) for n in call.shape))
