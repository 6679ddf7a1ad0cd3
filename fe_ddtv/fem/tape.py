"""A solve on the tape of firedrake.adjoint."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NoReturn

import numpy as np
from pyadjoint import AdjFloat, Block, OverloadedType, get_working_tape, stop_annotating
from pyadjoint.block_variable import BlockVariable

from ..parallel.communicator import Ranks
from .derivative import Derivative
from .expressions import terminals
from .statement import Statement

if TYPE_CHECKING:
    from firedrake import Cofunction, Function
    from ufl import Form

    from .derivative import Input

#: Returns the outputs of a statement, and their derivative if there is one.
Replay = Callable[[Statement], tuple[list[OverloadedType], Derivative | None]]
# The places of the two outputs of a solve that have a derivative.
_U = 0
_ENERGY = 1


class SolveBlock(Block):
    """Solves again when an input changes, and differentiates if the model allows.

    Make the block before the solve, which may overwrite an input, and `record` it afterwards.
    """

    def __init__(self, statement: Statement, replay: Replay) -> None:
        super().__init__()
        self._tape = get_working_tape()
        self._statement = statement
        self._replay = replay
        inputs = {id(x): x for x in statement.inputs() if isinstance(x, OverloadedType)}
        for value in inputs.values():
            self.add_dependency(value)
        # For each dependency: its id in the statement, and its value in the latest replay.
        self._ids = list(inputs)
        self._values: list[OverloadedType] = []
        self._checksums = [_checksum(value) for value in inputs.values()]
        self._derivative: Derivative | None = None
        self._replayed = False

    def record(self, outputs: list[OverloadedType]) -> None:
        """Put the finished solve on the tape."""
        self._tape.add_block(self)
        for value in outputs:
            self.add_output(value.create_block_variable())
        # A checkpointing schedule may drop the tape's own copies.
        with stop_annotating():
            self._answers = [value._ad_copy() for value in outputs]

    def _update(self, inputs: list[OverloadedType], exact: bool) -> None:
        """Solve for these inputs, unless that has been done. Only a replay is `exact`."""
        checksums = [_checksum(value) for value in inputs]
        changed = Ranks(self._statement.mesh.comm).max(checksums != self._checksums)
        if changed or (exact and not self._replayed):
            self._values = inputs
            statement = self._statement.with_inputs(dict(zip(self._ids, inputs, strict=True)))
            with stop_annotating():
                self._answers, self._derivative = self._replay(statement)
            self._checksums = checksums
            self._replayed = True

    def _is_reached(self) -> bool:
        """Follow the controls down the tape, since a replay marks only the controls themselves."""
        reached: set[BlockVariable] = set()
        for block in self._tape.get_blocks():
            hit = any(self._is_varied(v) or v in reached for v in block.get_dependencies())
            if block is self:
                return hit
            if hit:
                reached.update(block.get_outputs())
        return False

    def _is_varied(self, variable: BlockVariable) -> bool:
        """Tell whether a variable is a control, other than the unknown of this solve's `Misfit`.

        Each evaluation of J replays the whole tape, with the solves that have minimised J. Their
        bounds may come from a copy of J's control, but J does not depend on their answers.
        """
        J = self._statement.J
        return variable.is_control and (J is None or variable.output is not J.controls[0].control)

    def prepare_recompute_component(self, inputs: list[OverloadedType], relevant: object) -> None:
        """Keep the recorded answer only if no control reaches it: a replay may be more exact."""
        if self._statement.J is None or self._is_reached():
            self._update(inputs, exact=not self._replayed and self._is_reached())

    def recompute_component(
        self, inputs: list[OverloadedType], variable: BlockVariable, index: int, prepared: None
    ) -> object:
        """Return the checkpoint of an output."""
        return self._answers[index]._ad_create_checkpoint()

    # pyadjoint calls the rest only for what depends on a control.

    def _linearised(self, inputs: list[OverloadedType], indices: list[int]) -> Derivative:
        """Return the derivative, or refuse if there is none for the inputs with these indices."""
        self._update(inputs, exact=True)
        derivative = self._derivative
        if derivative is None:
            self._refuse()
        # The minimiser does not depend on the first guess.
        in_first_guess = {id(x) for x in terminals(self._statement.initial)}
        for index in indices:
            is_variable = id(self._values[index]) in derivative.variables
            if not is_variable and self._ids[index] not in in_first_guess:
                self._refuse()
        return derivative

    def prepare_evaluate_adj(
        self,
        inputs: list[OverloadedType],
        adjoints: list[Cofunction | float | None],
        relevant: list[tuple[int, BlockVariable]],
    ) -> tuple[Derivative, Form]:
        """Return the derivative, and its adjoint form."""
        derivative = self._linearised(inputs, [index for index, _ in relevant])
        u, energy, *others = adjoints
        if any(adjoint is not None for adjoint in others):
            self._refuse()
        return derivative, derivative.adjoint(u, 0.0 if energy is None else float(energy))

    def evaluate_adj_component(
        self,
        inputs: list[OverloadedType],
        adjoints: list[Cofunction | float | None],
        variable: BlockVariable,
        index: int,
        prepared: tuple[Derivative, Form],
    ) -> Cofunction | np.ndarray | float | None:
        """Return the adjoint value of an input. The first guess has none."""
        derivative, form = prepared
        value = self._values[index]
        if id(value) not in derivative.variables:
            return None
        return derivative.pulled_back(form, value)

    def prepare_evaluate_tlm(
        self, inputs: list[OverloadedType], directions: list[Input | None], relevant: object
    ) -> tuple[Function, float]:
        """Return the changes of u and of the energy."""
        moved = {k: direction for k, direction in enumerate(directions) if direction is not None}
        derivative = self._linearised(inputs, list(moved))
        by_id = {}
        for index, direction in moved.items():
            key = id(self._values[index])
            if key in derivative.variables:
                by_id[key] = direction
        return derivative.forward(by_id)

    def evaluate_tlm_component(
        self,
        inputs: list[OverloadedType],
        directions: list[Input | None],
        variable: BlockVariable,
        index: int,
        prepared: tuple[Function, float],
    ) -> OverloadedType:
        """Return the change of an output. The change of p is not known, so it is NaN."""
        u, energy = prepared
        if index == _U:
            return u
        if index == _ENERGY:
            return AdjFloat(energy)
        unknown = variable.output._ad_copy()
        unknown.dat.data_wo[...] = np.nan
        return unknown

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise NotImplementedError(
            "firedrake.adjoint can differentiate a TVSolver only once, only its u and its energy, "
            "and only with respect to f and a given weight, for DG0 with the plain L2 fidelity and "
            "anisotropic TV; to treat its answer as a constant, solve within stop_annotating()"
        )

    evaluate_hessian_component = _refuse


def _checksum(value: OverloadedType) -> list[int] | float:
    """Return what tells whether a mesh, a Function, a Constant or a number has changed."""
    value = getattr(value, "coordinates", value)
    if hasattr(value, "dat"):
        return [hash(part.data_ro.tobytes()) for part in value.dat]
    return float(value)
