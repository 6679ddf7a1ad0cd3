"""Multiplicative dual Schwarz over blocks of which only one is in memory."""

from __future__ import annotations

import math
from collections.abc import Iterator
from copy import copy

import numpy as np

from ..domain import GridDomain
from ..domain.grid.decomposition import Box, extent, intersection, relative
from ..driver import Check, Driver, Monitors, Patience, Stepper
from ..methods import method_class
from ..model import Model
from ..parallel import collective
from ..problems.proximal import gap_for
from ..result import Record
from ..solver import Solver
from .ledger import Ledger
from .patch import Patch, Place, WholeImage
from .scratch import Scratch
from .tiling import Tiling
from .transfer import Transfer

# A sweep reads and writes files, so slow progress is not worth waiting for.
_PATIENCE = Patience(40, 0.9)


class StreamedSchwarz(Stepper[Record]):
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

    certifies_start = False

    def __init__(
        self,
        solver: Solver,
        whole: WholeImage,
        tiling: Tiling,
        transfer: Transfer,
        scratch: Scratch,
    ) -> None:
        self.whole = whole
        self.tiling = tiling
        self.transfer = transfer
        self.scratch = scratch
        self.options = solver.options
        self.layout = transfer.layout
        self.rtol = self.options["rtol"]
        self.history: list[Record] = []
        self.local = copy(solver)
        self.local.kind = method_class(self.options.get("sub_type", "auto"))
        self.local_iterations = 0
        self.ledger = Ledger(tiling, self.rtol)
        self.quantised = Ledger(tiling, self.rtol)  # of the integers that the output may hold
        self.kept = np.zeros(self.ledger.sums.shape[:-1], bool)  # the tiles in the scratch file
        # At three times the usual weight one sweep is rarely enough.
        self.keeps = whole.flatness > 3

    def solve(self) -> str:
        """Sweep until there is a reason to stop, and return the reason."""
        # Only the first sweep writes all of the output, so it is never left out.
        max_it = max(self.options.get("max_it", 10_000), 1)
        driver: Driver[Record] = Driver(max_it, Monitors(self.options, self.layout))
        self.history = driver.history
        return driver.run(self)

    def advance(self, most: int) -> int:
        """Take one sweep."""
        self.sweep(len(self.history) + 1)
        return 1

    def certify(self, iteration: int, seconds: float) -> Check[Record]:
        """Add up the ledger."""
        total = self.ledger.total()
        record = Record(
            iteration, total.energy, total.gap, seconds, local_iterations=self.local_iterations
        )
        return Check(
            record=record,
            verdict="gap" if self.done() else None,
            finite=math.isfinite(total.energy),
            errors=(max(total.gap, total.bulk_gap),),
            patience=_PATIENCE if self.options.stops_on_gap else None,
            bulk_gap=total.bulk_gap,
        )

    def done(self) -> bool:
        """Tell whether the gap is met."""
        return self.options["stop"] != "none" and self.ledger.total().meets(self.rtol)

    def sweep(self, number: int) -> None:
        """Visit all blocks in the first sweep, and later those with most of the gap."""
        first = number == 1
        self.local_iterations = 0
        blocks = self.tiling.blocks(shifted=number % 2 == 0)
        if not first:
            blocks = self.ledger.worst(blocks)
        domains = {shape: self._domain(shape) for shape in dict.fromkeys(map(extent, blocks))}
        margin = self.whole.margin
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
        ledger = self.ledger
        layout = self.layout
        block = place.block
        tiles = self.tiling.tiles(block)
        warm = not first and bool(self.kept[tiles].all())
        with collective(layout.comm):
            f = next(fields)
            state = self.scratch.read(place.patch, place.cells if warm else None)
        patch = Patch(self.whole, place, f)
        model = patch.local_model(state, first)
        del f
        u = None
        p = None
        if warm:
            # The state holds u, and then p along each axis.
            u = state[patch.inner][0]
            p = state[patch.inner][1:]
        rtol = self.options.get("sub_rtol", self._local_rtol(model, block, first))
        solution = self.local.quietly(model, u, p, rtol, self.options["sub_max_it"])
        self.local_iterations = max(self.local_iterations, solution.iterations)
        del model, u, p

        image = patch.take(state, solution.u, solution.p(), self.transfer.out_dtype)
        ledger.enter(block, layout.sum(patch.measure(state)), solution.gap if first else None)
        if self.transfer.quantiser is not None:
            sums = patch.measure_quantised(state, self.transfer.quantiser)
            self.quantised.enter(block, layout.sum(sums), None)
        place.domain.team.close()
        del solution
        # The cells within the blocks are kept from the time when a second sweep becomes likely.
        may_end = first and ledger.on_course()
        self.keeps = self.scratch.has_room and (self.keeps or not may_end)
        self.kept[tiles] = self.keeps
        with collective(layout.comm):
            own = state[:, :, *relative(place.own, place.patch)]
            self.scratch.write(place.own, own, self.keeps)
        # Later blocks of the first sweep write the overlap.
        box = intersection(place.own, self.tiling.without_overlap(block) if first else block)
        self.transfer.write(box, None if box is None else image[:, *relative(box, place.cells)])

    def _local_rtol(self, model: Model, block: Box, first: bool) -> float:
        rtol, average_energy = self.ledger.local_rtol(block, first)
        # A block of little energy may have the error of an average block.
        return max(rtol, gap_for(model, None, rtol * average_energy / 2))

    def _domain(self, shape: tuple[int, ...]) -> GridDomain:
        spacing = self.whole.spacing
        halo = self.local.kind.halo(self.options)
        channels = self.transfer.channels
        return GridDomain(shape, None, spacing, channels, halo, self.layout.program_comm)

    def _show(self, sweep: int, done: int, total: int) -> None:
        """Tell a monitor that draws a progress bar."""
        for callback in self.options.callbacks:
            if hasattr(callback, "blocks"):
                callback.blocks(sweep, done, total)
