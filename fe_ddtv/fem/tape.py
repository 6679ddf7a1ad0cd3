"""A solve on the tape of firedrake.adjoint."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from pyadjoint import AdjFloat, Block, OverloadedType, get_working_tape, stop_annotating
from pyadjoint.block_variable import BlockVariable

from ..parallel.communicator import Ranks
from .derivative import Derivative
from .expressions import terminals
from .spaces import mesh_of
from .statement import Statement

#: Returns the outputs of a statement, and their derivative if there is one.
Replay = Callable[[Statement], tuple[list[Any], Derivative | None]]


class SolveBlock(Block):
    """Solves again when an input changes, and differentiates if the model allows.

    Make it before the solve, which may overwrite an input, and `record` it afterwards.
    """

    def __init__(self, statement: Statement, replay: Replay) -> None:
        super().__init__()
        self._tape, self._statement, self._replay = get_working_tape(), statement, replay
        inputs = {id(x): x for x in statement.inputs() if isinstance(x, OverloadedType)}
        for value in inputs.values():
            self.add_dependency(value)
        self._ids, self._checksums = list(inputs), _checksums(list(inputs.values()))
        self._derivative: Derivative | None = None
        self._replayed = False

    def record(self, outputs: list[Any]) -> None:
        """Put the finished solve on the tape."""
        self._tape.add_block(self)
        for value in outputs:
            self.add_output(value.create_block_variable())
        # A checkpointing schedule may drop the tape's own copies.
        with stop_annotating():
            self._answers = [value._ad_copy() for value in outputs]

    def _update(self, inputs: list[Any], exact: bool) -> None:
        """Solve for these inputs, unless that has been done."""
        checksums, ranks = _checksums(inputs), Ranks(mesh_of(self._statement.u).comm)
        if ranks.max(checksums != self._checksums) or (exact and not self._replayed):
            self._values = inputs
            statement = self._statement.with_inputs(dict(zip(self._ids, inputs, strict=True)))
            with stop_annotating():
                self._answers, self._derivative = self._replay(statement)
            self._checksums, self._replayed = checksums, True

    def _is_reached(self) -> bool:
        """Follow the controls down the tape, since a replay marks only the controls themselves."""
        reached: set[Any] = set()
        for block in self._tape.get_blocks():
            hit = any(self._is_varied(v) or v in reached for v in block.get_dependencies())
            if block is self:
                return hit
            reached.update(block.get_outputs() if hit else ())
        return False

    def _is_varied(self, variable: BlockVariable) -> bool:
        """Tell a control, unless it is the unknown of this solve's own `Misfit`.

        Each evaluation of J replays the whole tape, with the solves that have minimised J. Their
        bounds may come from a copy of its control, but J does not depend on their answers.
        """
        J = self._statement.given["J"]
        return variable.is_control and (J is None or variable.output is not J.controls[0].control)

    def prepare_recompute_component(self, inputs: list[Any], *_: Any) -> None:
        """Keep the recorded answer only if no control reaches it: a replay may be more exact."""
        if self._statement.given["J"] is None or self._is_reached():
            self._update(inputs, not self._replayed and self._is_reached())

    def recompute_component(self, inputs: Any, variable: Any, index: int, prepared: None) -> Any:
        """Return an output."""
        return self._answers[index]._ad_create_checkpoint()

    # pyadjoint calls the rest only for what depends on a control.

    def _linearised(self, inputs: list[Any], indices: list[int]) -> Derivative:
        """Return the derivative, if it has one for the inputs with these indices."""
        self._update(inputs, exact=True)
        derivative, start = self._derivative, map(id, terminals(self._statement.given["initial"]))
        if derivative is None:
            self._refuse()
        known = {
            *start,
            *(
                k
                for k, x in zip(self._ids, self._values, strict=True)
                if id(x) in derivative.variables
            ),
        }
        if any(self._ids[index] not in known for index in indices):
            self._refuse()
        return derivative

    def prepare_evaluate_adj(self, inputs: Any, adjoints: list[Any], relevant: Any) -> Any:
        """Return the derivative, and its adjoint form."""
        derivative = self._linearised(inputs, [index for index, _ in relevant])
        if any(adjoint is not None for adjoint in adjoints[2:]):
            self._refuse()
        return derivative, derivative.adjoint(adjoints[0], float(adjoints[1] or 0.0))

    def evaluate_adj_component(
        self, inputs: Any, _: Any, variable: Any, index: int, prepared: Any
    ) -> Any:
        """Return the adjoint value of an input. The first guess has none."""
        (derivative, form), value = prepared, self._values[index]
        return (
            derivative.pulled_back(form, id(value), value)
            if id(value) in derivative.variables
            else None
        )

    def prepare_evaluate_tlm(self, inputs: Any, directions: list[Any], relevant: Any) -> Any:
        """Return the changes of u and of the energy."""
        indices = [index for index, direction in enumerate(directions) if direction is not None]
        derivative = self._linearised(inputs, indices)
        moved = {id(self._values[index]): directions[index] for index in indices}
        return derivative.forward({k: d for k, d in moved.items() if k in derivative.variables})

    def evaluate_tlm_component(
        self, inputs: Any, _: Any, variable: Any, index: int, prepared: Any
    ) -> Any:
        """Return the change of an output. That of p is not known, and spoils what uses it."""
        if index < 2:
            return AdjFloat(prepared[1]) if index else prepared[0]
        unknown = variable.output._ad_copy()
        unknown.dat.data_wo[...] = np.nan
        return unknown

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError(
            "firedrake.adjoint can differentiate a TVSolver only once, only its u and its energy, "
            "and only with respect to f and a given weight, for DG0 with the plain L2 fidelity and "
            "anisotropic TV; to treat its answer as a constant, solve within stop_annotating()"
        )

    evaluate_hessian_component = _refuse


def _checksums(inputs: list[Any]) -> list[Any]:
    """Return what tells whether a mesh, Functions, Constants and numbers have changed."""
    holders = (getattr(value, "coordinates", value) for value in inputs)
    return [
        [hash(part.data_ro.tobytes()) for part in x.dat] if hasattr(x, "dat") else float(x)
        for x in holders
    ]
