"""A solve on the tape of firedrake.adjoint, where it has no derivative."""

from collections.abc import Iterable
from typing import Any, NoReturn

from pyadjoint import Block, OverloadedType, get_working_tape, stop_annotating


class SolveBlock(Block):
    """Refuses to be differentiated or replayed if a control reaches it, and else is a constant.

    Parameters
    ----------
    inputs
        What the solve is about to read. Those that the tape cannot track are left out.
    """

    def __init__(self, inputs: Iterable[Any]) -> None:
        super().__init__()
        self._tape = get_working_tape()
        for value in inputs:
            if isinstance(value, OverloadedType):
                self.add_dependency(value, no_duplicates=True)

    def record(self, outputs: list[Any]) -> None:
        """Put the finished solve on the tape."""
        self._tape.add_block(self)
        for value in outputs:
            self.add_output(value.create_block_variable())
        # A checkpointing schedule may drop the tape's own copies.
        with stop_annotating():
            self._answers = [value._ad_copy() for value in outputs]

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError(
            "firedrake.adjoint cannot differentiate or replay a TVSolver whose data depends on a "
            "control; to treat its answer as a constant, solve within stop_annotating()"
        )

    # pyadjoint calls these only for what depends on a control.
    evaluate_adj_component = evaluate_tlm_component = evaluate_hessian_component = _refuse

    def prepare_recompute_component(self, *_: Any) -> None:
        """Follow the controls down the tape, since a replay marks only the controls themselves."""
        reached: set[Any] = set()
        for block in self._tape.get_blocks():
            if any(v.is_control or v in reached for v in block.get_dependencies()):
                if block is self:
                    self._refuse()
                reached.update(block.get_outputs())
            if block is self:
                return

    def recompute_component(self, inputs: Any, variable: Any, index: int, prepared: None) -> Any:
        """Return the answer that was recorded."""
        return self._answers[index]._ad_create_checkpoint()
