"""Many separate problems in one call.

Small ones are stacked along their first axis and solved as one, since a solve has a fixed cost. A
stack stops on its total gap, so those of its problems that miss their own go into another.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ..parallel import ThreadPool, collective
from ..parallel.communicator import Ranks
from ..parallel.threads import default_threads, even_parts
from ..problems.restoration import common_solver
from ..result import ConvergenceWarning, Result, constant
from ..solver.solver import callers_level
from .blocks import precision
from .call import ArrayCall, Earlier, Faces
from .checks import check_output, checked_axes, checked_axis, checked_spacing, sliceable
from .memory import budget_for, in_bytes, room_in

# About the values in a stack.
_STACK = 2**18
#: Solves a call with some of its arguments: the weight, and those that may have a value per cell.
Task = Callable[[ArrayCall, dict[str, Any]], Result]
Box = tuple[slice, ...]


def run(task: Task, fields: dict[str, Any], axes: Any, stacks: bool = False, **call: Any) -> Result:
    """Run a task on an `ArrayCall` of these arguments, or on each problem that `axes` makes."""
    if (
        stacks
        and (channel := call["channel_axis"]) is not None
        and isinstance(fields["weight"], tuple)
    ):
        shape = np.shape(call["image"])
        # With a weight for each of their faces, the channels are separate problems.
        own = checked_axes(
            np.delete(range(len(shape)), channel) if axes is None else axes,
            channel % len(shape),
            len(shape),
        )
        if Faces.of(fields["weight"], shape, sorted(own), None):
            axes, call["channel_axis"] = own, None
    if axes is None:
        return task(ArrayCall(**call), fields)
    return Batch(task, fields, axes, stacks, **call).solve()


class Batch:
    """The problems of a call with `axes`. It `stacks` them only if the task allows that.

    Within it an array has an axis of problems, then the differenced axes, and then any channels.
    """

    def __init__(
        self,
        task: Task,
        fields: dict[str, Any],
        axes: Any,
        stacks: bool,
        *,
        image: Any,
        channel_axis: Any,
        spacing: Any,
        initial: Any,
        out: Any,
        comm: Any,
        **call: Any,
    ) -> None:
        self.task, self.call, self.out, self.layout = task, call, out, Ranks(comm)
        with collective(self.layout.comm):
            self.image = image = sliceable(image, pairs=True)
            self.channel = checked_axis(channel_axis, image.shape, 64)
            given = checked_axes(axes, self.channel, len(image.shape))
            self.axes, self.spacing = sorted(given), checked_spacing(spacing, len(given))
            self.spacing = tuple(self.spacing[k] for k in np.argsort(given))
            self.others = [a for a in range(len(image.shape)) if a not in (*given, self.channel)]
            self.grid = tuple(image.shape[a] for a in self.axes)
            self.shape = self._shape_of(not call.get("scalar"))
            if out is not None:
                check_output(out, self.shape, image.dtype.kind == "c")
            own = self._among(self.axes, len(self.shape))
            if isinstance(initial, Result):
                initial = Earlier.of(initial, own, None if call.get("scalar") else self.channel)
            plain = self._shape_of(False)
            faces = Faces.of(fields["weight"], plain, self._among(self.axes, len(plain)), None)
            self.weight = fields["weight"]
            self.fields = fields | {
                "image": image,
                "initial": initial,
                "weight": faces or self.weight,
            }
        arguments = (call["solver_parameters"], call["options_prefix"], call["rtol"])
        self.options = options = common_solver(self.layout.comm, *arguments).options
        self.box = [slice(0, image.shape[a]) for a in self.others]
        # Ranks share the problems out if there are enough, and otherwise solve each together.
        self.comm = comm if not self.box or self.box[0].stop < self.layout.size else None
        if self.box and self.comm is None:
            self.box[0] = slice(
                *even_parts(0, self.box[0].stop, self.layout.size)[self.layout.rank]
            )
        self.stacks = stacks and options["type"] == "auto" and options["stop"] == "gap"
        self.stacks &= Ranks(self.comm).comm is None and options["subdomains"] is None
        # With a budget and an `out`, nothing of the size of all problems is kept.
        self.keeps = options["memory"] is None or out is None
        needed = math.prod(image.shape) * precision(image.dtype).itemsize * (1 + len(self.axes))
        if options["memory"] and self.keeps and needed > room_in(options["memory"]) / 2:
            raise ValueError(
                f"the result needs about {in_bytes(budget_for(2 * needed))} of memory, but "
                f"ddtv_memory is {in_bytes(options['memory'])}: give out"
            )
        self.arrays: dict[Any, np.ndarray] = {}
        self.results: list[Result] = []

    def _shape_of(self, channels: bool) -> tuple[int, ...]:
        return tuple(n for a, n in enumerate(self.image.shape) if channels or a != self.channel)

    def _among(self, axes: list[int], ndim: int) -> list[int]:
        """Return the places of some of the image's axes in an array that may lack its channels."""
        lacks = ndim < len(self.image.shape) and self.channel is not None
        return [axis - (lacks and self.channel < axis) for axis in axes]  # type: ignore[operator]

    def _chunks(self, box: list[slice]) -> Iterator[Box]:
        """Cut a box of problems into those that are read and stacked together."""
        count = math.prod(self.image.shape[a] for a in self.others)
        stack = int(min(_STACK, room_in(self.options["memory"] or math.inf) / 400))
        room = max(stack * count // math.prod(self.image.shape), 1) if self.stacks else 1
        pieces: list[list[slice]] = []
        for side in reversed(box):
            parts = -(-(side.stop - side.start) // room)
            pieces.insert(0, [slice(*ends) for ends in even_parts(side.start, side.stop, parts)])
            room = max(room // (side.stop - side.start), 1)
        return product(*pieces)

    def _index(self, box: Box | list[slice], ndim: int) -> tuple[Box, list[int]]:
        """Return a box of problems as an index of the caller's, and the order of axes in here."""
        others, axes = self._among(self.others, ndim), self._among(self.axes, ndim)
        sides = dict(zip(others, box, strict=True))
        order = others + axes + [a for a in range(ndim) if a not in others + axes]
        return tuple(sides.get(a, slice(None)) for a in range(ndim)), order

    def _given(self, box: Box) -> dict[str, Any]:
        return {n: _each(partial(self._read, n, box=box), v) for n, v in self.fields.items()}

    def _read(self, name: str, values: Any, box: Box) -> Any:
        """Return an argument for some problems. One of a single problem's shape serves all."""
        if name == "sigma" or not (isinstance(values, list) or getattr(values, "shape", None)):
            return values
        values = sliceable(values, name, pairs=True)
        if tuple(values.shape) == self.grid and name != "image":
            count = math.prod(side.stop - side.start for side in box)
            return np.broadcast_to(values, (count, *self.grid))
        if tuple(values.shape) not in (shapes := {self._shape_of(True), self._shape_of(False)}):
            wanted = " or ".join(map(str, sorted(shapes | {self.grid})))
            raise ValueError(f"{name} has shape {tuple(values.shape)}, but must have {wanted}")
        index, order = self._index(box, len(values.shape))
        part = np.asanyarray(values[index]).transpose(order)
        return part.reshape(-1, *part.shape[len(box) :])

    def _store(self, key: Any, values: np.ndarray, box: Box, longer: int | None = None) -> None:
        """Put an array of some problems into the caller's, whose faces are `longer` on one axis."""
        ndim = len(box) + values.ndim - 1
        (index, order), shape = (
            self._index(box, ndim),
            list(self._shape_of(ndim == len(self.image.shape))),
        )
        values = values.reshape(*(side.stop - side.start for side in box), *values.shape[1:])
        values = values.transpose(np.argsort(order))
        if key == "u" and self.out is not None:
            self.out[index] = values
            return
        if not self.keeps and key != "mask":
            return
        if longer is not None:
            axis = self._among(self.axes, ndim)[longer]
            shape[axis], index = (
                shape[axis] + 1,
                (*index[:axis], slice(1, None), *index[axis + 1 :]),
            )
        if key not in self.arrays:
            self.arrays.setdefault(key, np.zeros(shape, values.dtype))
        self.arrays[key][index] = values
        if np.ma.is_masked(values):
            self.arrays.setdefault("masked", np.zeros(shape, bool))[index] = np.ma.getmaskarray(
                values
            )

    def _solve_stack(self, given: dict[str, Any], rtol: float, threads: int) -> tuple[Result, Any]:
        """Solve some problems as one. Return the result, in our order of axes, and its parts."""
        count, signals = len(given["image"]), len(self.grid) == 1
        period = 0 if count == 1 else 1 if signals else self.grid[0]

        def stacked(values: Any) -> Any:
            if period == 1 and isinstance(values, Faces):
                return Faces([0 * values[0], values[0]])
            if not isinstance(values, np.ndarray) or not values.ndim or period == 1:
                return values
            return values.reshape(-1, *values.shape[2:])

        fields = {name: _each(stacked, values, period == 1) for name, values in given.items()}
        call = ArrayCall(
            image=fields.pop("image"),
            initial=fields.pop("initial"),
            period=period,
            comm=self.comm,
            spacing=(1.0,) * (period == 1) + self.spacing,
            channel_axis=None if self.channel is None else -1,
            **self.call,
        )
        call.solver.warns = False
        with call.solver.options.replaced(rtol=rtol, threads=threads):
            result = self.task(call, fields)
        parts = call.solution.by_problem

        def apart(values: Any) -> Any:
            return (
                values
                if values is None or period == 1
                else values.reshape(count, -1, *values.shape[1:])
            )

        faces = (part[(slice(None),) * a + (slice(1, None),)] for a, part in enumerate(result.p))
        result.p = Faces([*map(apart, faces)][period == 1 :])
        result.u, result.mask, result.strength = map(
            apart, (result.u, result.mask, result.strength)
        )
        whole = [[result.energy, result.gap * abs(result.energy) if result.energy else 0.0]]
        return result, np.array(whole) if parts is None else parts

    def _solve_chunk(self, box: Box, threads: int) -> Result:
        given, rtol = self._given(box), self.options["rtol"]
        left = np.arange(len(given["image"]))
        total, parts = self._solve_stack(given, rtol / (2 if len(left) > 1 else 1), threads)
        while len(parts) > 1 and total.converged:
            if not len(left := left[parts[left, 1] > rtol * np.abs(parts[left, 0])]):
                break
            weight = total.weight if isinstance(total.weight, float) else 0.0
            given["initial"] = Earlier(np.ma.filled(total.u, 0), total.p, weight)
            given |= _chosen(total, given)
            again = {
                name: _each(lambda v: v[left] if np.ndim(v) else v, values)
                for name, values in given.items()
            }
            result, parts[left] = self._solve_stack(
                again, rtol / (2 if len(left) > 1 else 1), threads
            )
            for old, new in zip((total.u, *total.p), (result.u, *result.p), strict=True):
                old[left] = new
            total.iterations += result.iterations
            total.converged, total.reason = result.converged, result.reason
            if len(left) == 1:
                break
        if len(parts) > 1:
            energies, errors = np.abs(parts[:, 0]), np.maximum(parts[:, 1], 0)
            gaps = np.divide(errors, energies, np.where(errors > 0, np.inf, 0), where=energies > 0)
            total.energy, total.gap = float(parts[:, 0].sum()), float(gaps.max())
        for name in ("u", "mask", "strength"):
            if getattr(total, name) is not None:
                self._store(name, getattr(total, name), box)
            setattr(total, name, None)
        for axis, part in enumerate(total.p):
            self._store(axis, part, box, axis)
        total.p, total.box = None, box
        return total

    def solve(self) -> Result:
        """Solve all problems, with the weight that the middle ones choose."""
        layout, whole = self.layout, [slice(0, self.image.shape[a]) for a in self.others]
        threads = self.options.get("threads", 1 if layout.comm else default_threads())
        chunks, results = list(self._chunks(self.box)), []
        with collective(layout.comm if self.comm is None else None):
            if self.weight is None or isinstance(self.weight, str):
                every = list(self._chunks(whole))
                for box in every[len(every) // 2 :] + every[: len(every) // 2]:
                    if chosen := _chosen(self._choice(box, threads), self.fields):
                        self.fields |= chosen
                        break
            team = ThreadPool(threads if self.stacks and self.out is None else 1)
            try:
                each = 1 if min(team.size, len(chunks)) > 1 else threads
                results = team.map(lambda box: self._solve_chunk(box, each), chunks)
            finally:
                team.close()
        return self._merged(results)

    def _choice(self, box: Box, threads: int) -> Result:
        """Return the result of some problems before any step."""
        given = self._given(box)
        call, self.call = (
            self.call,
            self.call | {"solver_parameters": _NO_STEP, "options_prefix": None},
        )
        try:
            return self._solve_stack(given | {"initial": None}, 1.0, threads)[0]
        finally:
            self.call = call

    def _merged(self, results: list[Result]) -> Result:
        layout, arrays = self.layout, self.arrays
        index = self._index(self.box, len(self.shape))[0]
        if layout.comm is not None and self.comm is None:
            results = [result for part in layout.gather(results) for result in part]
            if self.out is not None:
                for key, array in arrays.items():
                    arrays[key] = array[self._index(self.box, array.ndim)[0]]
            else:
                for key in sorted(
                    {key for keys in layout.gather(list(arrays)) for key in keys}, key=str
                ):
                    mine = arrays.get(key, np.zeros(self.shape, bool))
                    arrays[key] = layout.comm.allreduce(mine)
        worst = max(results, key=lambda result: (not result.converged, result.gap))
        u = self.out if self.out is not None else arrays["u"]
        means = worst.means and np.reshape(
            [result.means for result in results],
            (*(self.image.shape[a] for a in self.others), *np.shape(worst.means)),
        )
        merged = Result(
            u=np.ma.array(u, mask=arrays["masked"])
            if "masked" in arrays and u is not self.out
            else u,
            weight=worst.weight if isinstance(worst.weight, float) else self.weight,
            energy=sum(result.energy for result in results),
            gap=max(result.gap for result in results),
            iterations=max(result.iterations for result in results),
            converged=worst.converged,
            reason=worst.reason,
            history=worst.history,
            box=tuple(
                slice(*side.indices(n)[:2]) for side, n in zip(index, self.shape, strict=True)
            ),
            mask=arrays.get("mask"),
            means=means,
            noise=worst.noise,
            strength=arrays.get("strength"),
            _p=constant(tuple(map(arrays.get, range(len(self.axes)))) if self.keeps else None),
        )
        if not merged.converged and not (
            self.options["stop"] == "none" and worst.reason == "max_it"
        ):
            message = f"a problem did not converge due to {worst.reason}, with gap {worst.gap:.3e}"
            warnings.warn(message, ConvergenceWarning, stacklevel=callers_level())
        return merged


_NO_STEP = {"ddtv_stop": "none", "ddtv_max_it": 0}


def _chosen(result: Result, given: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments that repeat a result's choice of weight, if it made one."""
    if not (given["weight"] is None or isinstance(given["weight"], str)) or not result.weight:
        return {}
    return {"weight": result.weight} | ({"sigma": result.noise} if result.noise else {})


def _each(change: Callable[[Any], Any], values: Any, faces_whole: bool = False) -> Any:
    """Apply `change` to an argument, or to the arrays that it consists of."""
    if isinstance(values, Earlier):
        return Earlier(change(values.u), _each(change, values.p, faces_whole), values.weight)
    if isinstance(values, Faces) and not faces_whole:
        return Faces(map(change, values))
    return change(values)
