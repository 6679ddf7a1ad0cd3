"""Whether a call on arrays fits into ``ddtv_memory``.

The question is asked twice. The shapes and the arguments tell the least that the solve can need. If
that fits, there is room to read the data, which shows its masks, its outliers and its noise.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..fidelities import L1, fidelity_class
from ..model.bounds import UNBOUNDED, checked_bounds
from ..model.problem import checked_regulariser
from ..parallel import Ranks
from ..problems.memory import Outline
from ..problems.traits import Traits, traits_of
from ..result import Noise
from .blocks import precision
from .call import ArrayCall
from .checked import CheckedCall
from .request import Request
from .types import has_shape, is_array

# What Python, the libraries and the compiler hold.
_PROGRAM = 320 * 2**20
# What the arrays may have, however little that leaves for the program.
_LEAST = 16 * 2**20


def room_in(budget: float) -> float:
    """Return the bytes that a budget leaves for the arrays of a solve."""
    return max(budget - _PROGRAM, min(budget, _LEAST))


def budget_for(room: float) -> float:
    """Return the least budget that leaves so many bytes for the arrays."""
    return room if room <= _LEAST else room + _PROGRAM


def in_bytes(count: float) -> str:
    """Return a size as people write it."""
    power = min(max(int(math.log10(max(count, 1))) // 3, 1), 5)
    return f"{max(count, 0) / 1000**power:.1f} {'kMGTP'[power - 1]}B"


class Shortage(NamedTuple):
    """The bytes that the arrays of a solve need, and a budget that does not leave so many."""

    needed: float
    budget: float

    def __str__(self) -> str:
        return (
            f"this solve needs about {in_bytes(budget_for(self.needed))} of memory, but "
            f"ddtv_memory is {in_bytes(self.budget)}"
        )


def loaded_if_it_fits(checked: CheckedCall) -> ArrayCall | Shortage:
    """Read a call's image, unless its solve would need more than ``ddtv_memory``."""
    options = checked.solver.options
    budget = options["memory"]
    options.get("scratch", None)  # that a solve which fits has no use for it is no mistake
    if budget is None:
        return ArrayCall(checked)
    room = room_in(budget)
    if (needed := need(checked)) > room:
        return Shortage(needed, budget)
    call = ArrayCall(checked)
    if need(checked, Traits.worst()) > room and (needed := need_of_data(call)) > room:
        return Shortage(needed, budget)
    return call


def loaded(request: Request) -> ArrayCall:
    """Check a request and read its image, or refuse it if it exceeds ``ddtv_memory``."""
    call = loaded_if_it_fits(CheckedCall(request))
    if isinstance(call, Shortage):
        raise ValueError(str(call))
    return call


def need_of_data(call: ArrayCall) -> float:
    """Return the bytes that a rank needs for a call, after a look at its data."""
    outline = outline_of(call.checked)
    traits = traits_of(
        outline.traits,
        call.problem(),
        call.data.left_out,
        call.request.sigma,
        outline.automatic,
        outline.segments,
    )
    # Ranks can differ in whether they must copy their block.
    return call.domain.layout.max(need(call.checked, traits))


def need(checked: CheckedCall, traits: Traits | None = None) -> float:
    """Return the bytes that a rank needs for a call; without `traits`, for the simplest data."""
    request = checked.request
    outline = outline_of(checked)
    if traits is not None:
        if not (outline.automatic or isinstance(request.sigma, Noise)):
            traits = traits._replace(uneven=False, scaled=False)
        outline = replace(outline, traits=traits)
    cells = _cells_of_a_rank(checked)
    fields = cells * _bytes_read_per_cell(checked, outline.traits)
    answer = _answer_bytes(checked, outline, cells)
    return (request.reserved or 0.0) + fields + max(outline.peak(cells), answer)


def outline_of(checked: CheckedCall) -> Outline:
    """Return the outline of a call's problem, if its data holds no surprise."""
    request = checked.request
    image = checked.image
    segments = request.task == "segment"
    sigma = request.sigma
    traits = Traits().with_noise(sigma) if isinstance(sigma, Noise) else Traits()
    if request.task == "inpaint" and request.missing is not None:
        traits = traits._replace(missing=True)
    data = image if request.measurements is None else request.measurements
    data_values = math.prod(data.shape) * (2 if data.dtype.kind == "c" else 1)
    weights = request.data_weight
    exact = (
        isinstance(weights, np.ndarray) and weights.shape == data.shape and weights.dtype == float
    )
    return Outline(
        shape=checked.grid,
        channels=checked.channels,
        dtype=precision(image.dtype),
        regulariser=checked_regulariser(request.tv, request.smoothing, checked.paired),
        options=checked.solver.options,
        fidelity=L1 if segments else fidelity_class(request.fidelity),
        bounded=checked_bounds(request.bounds) != UNBOUNDED,
        varying_weight=is_array(request.weight),
        data_weight=request.data_weight is not None,
        exact_data_weight=exact and not (segments or checked.paired),
        automatic=request.is_automatic,
        default_weight=request.chooses_weight and not request.is_automatic,
        holds_out=request.chooses_weight and request.operator is not None,
        fills_in=request.task == "inpaint",
        segments=segments,
        operator=request.operator,
        data_per_cell=data_values / math.prod(checked.grid),
        start=checked.initial is not None,
        dual_start=checked.earlier is not None and checked.earlier.p is not None,
        narrows=checked.storage().narrows(precision(image.dtype)),
        rounds=getattr(request.out, "quantiser", None) is not None,
        traits=traits,
    )


def _cells_of_a_rank(checked: CheckedCall) -> float:
    """Return about the cells of the largest rank, with its halo."""
    cells = math.prod(checked.grid)
    ranks = Ranks(checked.ranks).size
    if ranks == 1:
        return cells
    operator = checked.request.operator
    halo = max(checked.solver.halo, 1 if operator is None else operator.halo)
    # Cut the longest side in two until each rank has a block.
    sides = [float(n) for n in checked.grid]
    parts = 1.0
    while parts < ranks:
        factor = min(2, ranks / parts)
        sides[sides.index(max(sides))] /= factor
        parts *= factor
    pairs = zip(sides, checked.grid, strict=True)
    return math.prod(min(side + 2 * halo, side + (n - side) * halo / side, n) for side, n in pairs)


def _bytes_read_per_cell(checked: CheckedCall, traits: Traits) -> float:
    """Return the size of the fields that are made of the caller's arrays."""
    request = checked.request
    cells = math.prod(checked.grid)
    data = checked.image if request.measurements is None else request.measurements
    size = _field_bytes(checked, data)
    if traits.masked or traits.missing:
        size += math.prod(data.shape) * (2 if checked.paired else 1)
    for values in (request.weight, request.data_weight, checked.initial):
        if isinstance(values, list | tuple):
            size += 8 * cells * (len(checked.grid) + 1)  # at most a weight per face, and their mean
        elif has_shape(values) and is_array(values):
            size += _field_bytes(checked, values)
    return size / cells


def _field_bytes(checked: CheckedCall, values: object) -> float:
    """Return the bytes of the field that `read` makes of an array: 0 if it needs no copy."""
    assert has_shape(values)
    dtype = np.dtype(getattr(values, "dtype", float))
    in_place = (
        isinstance(values, np.ndarray)
        and not isinstance(values, np.memmap)
        and values.flags.carray
        and dtype == precision(dtype)
        and checked.ranks is None
        and (not checked.image_axis or values.ndim == len(checked.grid))
    )
    if in_place:
        return 0.0
    return math.prod(values.shape) * precision(dtype).itemsize * (2 if dtype.kind == "c" else 1)


def _answer_bytes(checked: CheckedCall, outline: Outline, cells: float) -> float:
    """Return what is held while the solution becomes the caller's arrays."""
    request = checked.request
    field = checked.channels * outline.dtype.itemsize
    axes = len(checked.grid)
    size = outline.solution(cells)
    if outline.traits.masked:
        size += cells * field  # u with the masked values put back
    if checked.paired or checked.axis is not None:
        size += cells * field  # u as the caller's array
    gathers = checked.ranks is not None and request.out is None
    if gathers or request.reserved is not None:
        size += cells * field * 2 * axes  # p in the caller's units, and with its boundary faces
    if gathers:
        size += math.prod(checked.grid) * field * (1 + axes) + cells * field
    return size
