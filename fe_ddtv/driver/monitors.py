"""Who hears of a check: ``ddtv_monitor``, and a function given as ``ddtv_stop``."""

from ..options import Options
from ..parallel import Ranks, collective
from ..result import MisfitRecord, Record
from .output import require_writable, show


class Monitors:
    """Shows the records of a solve, and passes them to the caller's functions.

    Parameters
    ----------
    options
        The solver's options.
    layout
        The ranks of the domain. The first of them prints.
    ranks
        All ranks that must stop together, if they are more than `layout`, as in an ensemble.
    """

    def __init__(self, options: Options, layout: Ranks, ranks: Ranks | None = None) -> None:
        require_writable(options, layout)
        self._ranks = layout if ranks is None else ranks
        self._prefix = options.prefix
        self._callbacks = options.callbacks
        # Every rank reads the option, or the others would report it as unused.
        monitor = options["monitor"]
        self._target = monitor if layout.rank == 0 else False
        stop = options["stop"]
        self._test = stop if callable(stop) else None

    def announce(
        self, record: Record | MisfitRecord, bulk_gap: float, residual: float | None
    ) -> bool:
        """Show a record, and tell whether the caller's stopping test is true on any rank."""
        if self._target:
            show(self._target, _line(record, bulk_gap, residual, self._prefix))
        with collective(self._ranks.comm):
            for callback in self._callbacks:
                callback(record)
            wanted = self._test is not None and bool(self._test(record))
        if self._test is None:
            return False
        return bool(self._ranks.max(wanted))


def _line(
    record: Record | MisfitRecord, bulk_gap: float, residual: float | None, prefix: str
) -> str:
    line = f"{record.iteration:5d} {prefix}ddtv energy {record.energy:.12e}"
    if isinstance(record, MisfitRecord):
        return (
            f"{line} misfit {record.misfit:.6e} variation {record.variation:.6e} "
            f"residual {record.residual:.3e} solves {record.solves}"
        )
    line += f" gap {record.gap:.3e}" if residual is None else f" residual {residual:.3e}"
    if bulk_gap > 1.01 * record.gap:
        line += f" bulk gap {bulk_gap:.3e}"
    if record.change is not None:
        line += f" change {record.change:.3e}"
    if record.jump is not None:
        line += f" interface jump {record.jump:.3e}"
    if record.local_iterations is not None:
        line += f" local iterations {record.local_iterations}"
    return line
