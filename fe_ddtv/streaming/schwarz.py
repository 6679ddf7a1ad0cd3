"""Multiplicative dual Schwarz over blocks of which only one is in memory."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np

from ..domain import GridDomain
from ..domain.grid.decomposition import extent, intersection, relative
from ..methods import method_class
from ..parallel import collective
from ..problems.proximal import gap_for
from ..result import Record
from ..solver import Solver
from ..solver.loop import announce
from .ledger import Ledger
from .patch import Patch, Place, Statement
from .scratch import Scratch
from .tiling import Tiling
from .transfer import Transfer


class StreamedSchwarz:
    """Minimise the dual energy D(p) = ½ |f + div p|² over one block's faces at a time.

    From the flux of a coarse solution, for each block B of a sweep in turn::

        p on B = argmin of D, with p frozen on all other faces
        u on B = f + div p

    and u is written out. A block extends past the next cut, so that the flux which it leaves there
    is nearly right. The gap is a sum over cells, and is kept up to date for each tile. After the
    first sweep it lies mostly on the cuts, so later sweeps alternate between two sets of cuts, and
    visit the blocks that hold most of it. All ranks solve each block together.

    References
    ----------
    Chang, Tai, Wang and Yang (2015), Algorithm II, for the overlap; Hintermüller and Langer (2015),
    Algorithm 2, for the frozen flux.
    """

    def __init__(
        self,
        solver: Solver,
        statement: Statement,
        tiling: Tiling,
        transfer: Transfer,
        scratch: Scratch,
    ) -> None:
        self.statement, self.tiling = statement, tiling
        self.transfer, self.scratch = transfer, scratch
        self.options, self.layout, self.local = solver.options, transfer.layout, copy(solver)
        self.local.kind = method_class(self.options.get("sub_type", "auto"))
        self.local.gains = []  # one block is much like the last
        self.rtol, self.history = self.options["rtol"], list[Record]()
        self.ledger = Ledger(tiling, self.rtol)
        self.quantised = Ledger(tiling, self.rtol)  # of the integers that the output may hold
        self.kept = np.zeros(self.ledger.sums.shape[:-1], bool)  # the tiles in the scratch file
        # At three times the usual weight one sweep is rarely enough.
        self.keeps, self.local_iterations = statement.flatness > 3, 0

    def solve(self) -> str:
        """Sweep until there is a reason to stop, and return it."""
        began, errors, options = time.perf_counter(), [], self.options
        for sweep in range(1, max(options.get("max_it", 10_000), 1) + 1):
            self.sweep(sweep)
            now, seconds = self.ledger.total(), time.perf_counter() - began
            record = Record(sweep, now.energy, now.gap, seconds, None, None, self.local_iterations)
            self.history.append(record)
            if announce(options, record, now.bulk_gap, self.layout):
                return "callback"
            if math.isnan(now.gap) or not math.isfinite(now.energy):
                return "diverged"
            if self.done():
                return "gap"
            errors.append(max(now.gap, now.bulk_gap))
            stalled = sweep >= 40 and min(errors[sweep // 2 :]) >= 0.9 * min(errors[: sweep // 2])
            if stalled and options.stops_on_gap:
                return "stalled"
        return "max_it"

    def done(self) -> bool:
        """Tell whether the gap is met."""
        return self.options["stop"] != "none" and self.ledger.total().meets(self.rtol)

    def sweep(self, number: int) -> None:
        """Visit all blocks in the first sweep, and later those with most of the gap."""
        first, self.local_iterations = number == 1, 0
        blocks = self.tiling.blocks(shifted=number % 2 == 0)
        blocks = blocks if first else self.ledger.worst(blocks)
        domains = {shape: self._domain(shape) for shape in dict.fromkeys(map(extent, blocks))}
        margin = self.statement.margin
        places = [Place(self.tiling, block, domains[extent(block)], margin) for block in blocks]
        fields = self.transfer.each([place.source for place in places])
        for k, place in enumerate(places):
            self._show(number, k, len(places))
            self.visit(place, fields, first)
            if not first and self.done():
                break
        self.transfer.finish_writing()

    def visit(self, place: Place, fields: Iterator[np.ndarray], first: bool) -> None:
        """Read a block, solve it, measure it and write it."""
        ledger, layout, block = self.ledger, self.layout, place.block
        tiles = self.tiling.tiles(block)
        warm = not first and bool(self.kept[tiles].all())
        with collective(layout.comm):
            f, state = next(fields), self.scratch.read(place.patch, place.cells if warm else None)
        patch = Patch(self.statement, place, f)
        model, start = patch.local_model(state, first), state[patch.inner]
        u, p = (start[0], start[1:]) if warm else (None, None)
        del f, start
        rtol, average = ledger.local_rtol(block, first)
        # A block of little energy may have the error of an average one.
        rtol = self.options.get(
            "sub_rtol", max(rtol, gap_for(model, (None, None), rtol * average / 2))
        )
        solution = self.local.quietly(model, u, p, rtol=rtol, max_it=self.options["sub_max_it"])
        self.local_iterations = max(self.local_iterations, solution.iterations)
        del model, u, p

        image = patch.take(state, solution.u, solution.p(), self.transfer.out_dtype)
        ledger.enter(block, layout.sum(patch.measure(state)), solution.gap if first else None)
        if self.transfer.quantiser is not None:
            sums = patch.measure_quantised(state, self.transfer.quantiser)
            self.quantised.enter(block, layout.sum(sums), None)
        place.domain.team.close()
        del solution
        # The cells within the blocks are kept from when a second sweep is likely.
        self.keeps = self.scratch.has_room and (self.keeps or not (first and ledger.on_course()))
        self.kept[tiles] = self.keeps
        with collective(layout.comm):
            own: Any = (..., *relative(place.own, place.patch))
            self.scratch.write(place.own, state[own], self.keeps)
        # Later blocks of the first sweep write the overlap.
        box = intersection(place.own, self.tiling.without_overlap(block) if first else block)
        self.transfer.write(box, box and image[:, *relative(box, place.cells)])

    def _domain(self, shape: tuple[int, ...]) -> GridDomain:
        spacing, halo = self.statement.spacing, self.local.kind.halo(self.options)
        comm, channels = self.layout.program_comm, self.transfer.channels
        return GridDomain(shape, None, spacing, channels, halo, comm)

    def _show(self, sweep: int, done: int, total: int) -> None:
        """Tell a monitor that draws a progress bar."""
        for callback in self.options.callbacks:
            if hasattr(callback, "blocks"):
                callback.blocks(sweep, done, total)
