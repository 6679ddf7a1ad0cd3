"""Restore arrays. No mesh is built, and Firedrake is not needed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .arrays.batch import Task, run
from .arrays.blocks import precision
from .arrays.call import ArrayCall, is_array
from .arrays.checks import checked_axis, checked_shape, sliceable
from .arrays.memory import TooLarge
from .fidelities import L2, Fidelity
from .model.bounds import checked_bounds
from .parallel import collective
from .parallel.communicator import Ranks
from .parallel.errors import require_same
from .problems.segmentation import Segmentation
from .result import Noise, Result

_OF_EVERY_CALL = (
    "image spacing channel_axis axes rtol initial solver_parameters options_prefix comm out"
)


def denoise(
    image: Any,
    weight: Any = None,
    *,
    sigma: float | Noise | None = None,
    tv: str = "anisotropic",
    fidelity: str | type[Fidelity] = "l2",
    bounds: tuple[float | None, float | None] | None = None,
    data_weight: Any = None,
    smoothing: float = 0.0,
    spacing: float | Sequence[float] | None = None,
    channel_axis: int | None = None,
    axes: int | Sequence[int] | None = None,
    rtol: float | None = None,
    initial: Any = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = "",
    comm: Any = None,
    out: Any = None,
) -> Result:
    """Minimise a fidelity, by default ½ ∫ (u - image)², plus weight TV(u).

    Parameters
    ----------
    image
        A signal, image or volume, real or complex: an array, or anything with a shape, a dtype and
        slicing. 8- and 16-bit integers are divided by their type's maximum. It is never modified.
        Masked values take no part, and stay as they are.
    weight
        A number; an array with one per pixel; or for anisotropic TV one per face, in the layout of
        ``result.p``. More weight removes more noise, and more detail.
        ``"auto"``, the default for L2, chooses it for the noise it finds. Otherwise the default
        is 0.6 for L1, 0.25 for Poisson, and for L2 with a `data_weight` 0.1 times the data's range.
    sigma
        The standard deviation of white noise for ``weight="auto"``, in the units of u; by default
        the noise is estimated. Or the `noise` of an earlier result, which with its `weight` repeats
        that solve.
    tv
        ``"anisotropic"``, the exact total variation of a pixel image, or ``"isotropic"``.
    fidelity
        ``"l2"`` for Gaussian noise, ``"l1"`` for impulse noise, ``"poisson"`` for counts, or a
        subclass of `Fidelity`.
    bounds
        The least and the greatest value that u may take, in the units of u; either may be None.
    data_weight
        A number, or an array with one per pixel or per value, that multiplies the fidelity.
    smoothing
        β in ``sqrt(|∇u|² + β)``, which then replaces ``|∇u|``, and turns staircases into slopes.
    spacing
        A pixel's size, for all axes or for each; the channel axis has none.
    channel_axis
        The axis of colours or other channels. Isotropic TV couples them, anisotropic does not.
    axes
        The axes along which u is differenced; by default all but the channels, of which there may
        be four. The others index separate problems, and `gap` is the worst. An array may then be
        that of one problem or of all, and a number may be an array with one for each problem.
    rtol
        The gap to reach, by default 1e-4.
    initial
        A first guess of u; or far better an earlier `Result`, whose dual field is used too.
    solver_parameters, options_prefix
        The ``ddtv_`` options, and their prefix on the command line.
    comm
        MPI ranks that make this call together, each of which reads only its own block of `image`.
        Without it the call stays in its process.
    out
        Where to store u. With `comm` each rank writes only its own block, ``result.box``, and
        ``result.p`` covers that block; without `out`, every rank gets the whole of u and p. With
        ``ddtv_memory``, a larger image is solved block by block into `out`, and there is no p.

    Returns
    -------
    Result
        Its `u` has single precision if `image` has, and otherwise double.
    """
    arguments = dict(locals())

    def solve(call: ArrayCall, own: dict[str, Any]) -> Result:
        return call.restore(tv=tv, fidelity=fidelity, **own)

    denoises = fidelity in ("l2", L2) and data_weight is None
    direct = denoises and tv == "anisotropic" and bounds is None and not np.any(smoothing)
    task = Task(solve, stacks=True, denoises=denoises, direct=direct)
    own = _named(arguments, "weight sigma data_weight bounds smoothing")
    plain = fidelity == "l2" and data_weight is None and not is_array(weight) and initial is None
    try:
        return run(task, own, cost=1 if plain else 2, **_named(arguments, _OF_EVERY_CALL))
    except TooLarge as error:
        refusal = error.with_traceback(None)
    from .streaming.call import denoise_by_blocks

    return denoise_by_blocks(refusal, arguments)


def deblur(
    image: Any,
    kernel: Any,
    weight: Any = None,
    *,
    boundary: str = "reflect",
    tv: str = "anisotropic",
    fidelity: str | type[Fidelity] = "l2",
    bounds: tuple[float | None, float | None] | None = None,
    data_weight: Any = None,
    spacing: float | Sequence[float] | None = None,
    channel_axis: int | None = None,
    axes: int | Sequence[int] | None = None,
    rtol: float | None = None,
    initial: Any = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = "",
    comm: Any = None,
    out: Any = None,
) -> Result:
    """Undo a blur: minimise a fidelity of the blurred u against `image`, plus weight TV(u).

    Parameters
    ----------
    image
        As for `denoise`.
    kernel
        The point spread function, as ``scipy.ndimage.convolve`` takes it, without a channel axis.
        It is not normalised. Or any square operator on one flattened channel: a sparse matrix, or
        an object with ``shape``, ``matvec`` and ``rmatvec``. With `axes`, an array that also has
        the other axes holds a kernel for each problem.
    weight
        A positive number, or an array with one per pixel. By default 0.05 for L1, 0.005 for
        Poisson, and for L2 0.002 times the data's range.
    boundary
        What the kernel finds beyond the image: ``"reflect"``, its mirror image; ``"zero"``; or
        ``"wrap"``, its other side.
    fidelity
        ``"l2"``, ``"l1"`` or ``"poisson"``.
    tv, bounds, data_weight, spacing, channel_axis, axes, rtol, initial
        As for `denoise`.
    solver_parameters, options_prefix, comm, out
        As for `denoise`.

    Returns
    -------
    Result
    """
    from .model.inverse.kernel import operator_of

    layout = Ranks(comm)
    with collective(layout.comm):
        operator = operator_of(kernel, boundary)
    require_same(layout.comm, {"kernel": kernel, "boundary": boundary})

    def solve(call: ArrayCall, own: dict[str, Any]) -> Result:
        blur = own.pop("kernel")
        blur = operator if blur is kernel else operator_of(blur, boundary)
        return call.restore(tv=tv, fidelity=fidelity, operator=blur, **own)

    own = _named(locals(), "kernel weight data_weight bounds")
    return run(Task(solve), own, halo=operator.halo, cost=6, **_named(locals(), _OF_EVERY_CALL))


def reconstruct(
    data: Any,
    operator: Any,
    shape: int | Sequence[int],
    weight: Any,
    *,
    tv: str = "anisotropic",
    fidelity: str | type[Fidelity] = "l2",
    bounds: tuple[float | None, float | None] | None = None,
    data_weight: Any = None,
    spacing: float | Sequence[float] | None = None,
    channel_axis: int | None = None,
    rtol: float | None = None,
    initial: Any = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = "",
    comm: Any = None,
    out: Any = None,
) -> Result:
    """Find an image from linear measurements: minimise a fidelity of A u, plus weight TV(u).

    Parameters
    ----------
    data
        The m measurements, in any shape. Integers are not scaled, and masked values are ignored.
    operator
        A, of shape (m, n), on the image flattened in C order: a dense or sparse matrix, or an
        object with ``shape``, ``matvec`` and ``rmatvec``, such as SciPy's and PyLops's operators.
    shape
        That of the image.
    weight
        As for `deblur`, but without a default.
    fidelity
        ``"l2"``, ``"l1"`` or ``"poisson"``, which keeps u from being negative.
    data_weight
        A number, or an array like `data`.
    channel_axis
        That of `shape`. If n does not count the channels, A acts on each, and the data has them on
        its first axis if the image has, and otherwise on its last.
    tv, bounds, spacing, rtol, initial, solver_parameters, options_prefix, comm, out
        As for `denoise`. It runs in one process.

    Returns
    -------
    Result
        Its `u` has the precision of `data`. It is complex if the data or the operator is, unless
        there are bounds or the adjoint gives real values.
    """
    from .model.inverse.matrix import matrix_of

    A, data = matrix_of(operator), sliceable(np.asanyarray(data), "the data", pairs=True)
    shape = checked_shape(shape)
    axis, real = checked_axis(channel_axis, shape), precision(data.dtype)
    kind = np.result_type(real, np.complex64) if A.is_complex or data.dtype.kind == "c" else real
    is_real = not A.takes_complex or np.isfinite(checked_bounds(bounds)).any()
    if is_real and not A.is_complex and kind != real:
        raise ValueError("a real operator and bounds make real values, but the data is complex")
    channels = 1 if axis is None or A.shape[1] == math.prod(shape) else shape[axis]
    if data.size % channels or (channels > 1 and data.shape[-bool(axis)] != channels):
        raise ValueError(f"the data has shape {data.shape}, without an axis of {channels} channels")

    def rows(values: Any) -> Any:
        values = np.asanyarray(values)
        return values.reshape(-1, channels).T if axis else values.reshape(channels, -1)

    if np.ndim(data_weight):
        if np.size(data_weight) != data.size:
            raise ValueError(f"data_weight has shape {np.shape(data_weight)}, not {data.shape}")
        data_weight = rows(data_weight)
    A.channel_axis, image = (
        axis or 0,
        np.broadcast_to(np.zeros((), real if is_real else kind), shape),
    )
    call = ArrayCall(
        image, spacing, axis, rtol, initial, solver_parameters, options_prefix, comm, out, cost=6
    )
    measured = ArrayCall(
        rows(data).astype(kind), call.domain.space.cell_masses, 0, None, None, None, None
    )
    return call.restore(weight, tv, fidelity, bounds, data_weight, data=measured, operator=A)


def inpaint(
    image: Any,
    missing: Any = None,
    weight: Any = None,
    *,
    tv: str = "anisotropic",
    fidelity: str | type[Fidelity] = "l2",
    bounds: tuple[float | None, float | None] | None = None,
    data_weight: Any = None,
    smoothing: float = 0.0,
    spacing: float | Sequence[float] | None = None,
    channel_axis: int | None = None,
    axes: int | Sequence[int] | None = None,
    rtol: float | None = None,
    initial: Any = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = "",
    comm: Any = None,
    out: Any = None,
) -> Result:
    """Fill in missing pixels: minimise a fidelity on the known ones, plus weight TV(u).

    Parameters
    ----------
    image
        As for `denoise`. Its missing values are ignored, and may be NaN.
    missing
        An array that is true, or not zero, for each missing pixel or each missing value. By default
        the NaNs are missing. The masked values of a masked array always are.
    weight
        For L2 by default 0.01 times the data's range, which leaves the known pixels nearly as they
        are; otherwise as for `denoise`.
    tv, fidelity, bounds, data_weight, smoothing, spacing, channel_axis, axes, rtol, initial
        As for `denoise`.
    solver_parameters, options_prefix, comm, out
        As for `denoise`.

    Returns
    -------
    Result
    """

    def solve(call: ArrayCall, own: dict[str, Any]) -> Result:
        unknown = call.field(own.pop("missing"), "missing")
        if unknown is None:
            unknown = np.isnan(call.f)
            unknown = (unknown[::2] | unknown[1::2]).repeat(2, axis=0) if call.paired else unknown
        elif np.ndim(unknown) == 0:
            raise TypeError(f"missing must be an array with a value per pixel, not {missing!r}")
        if call.masked is not None:
            unknown, call.masked = np.logical_or(unknown, call.masked), None
        return call.restore(tv=tv, fidelity=fidelity, missing=unknown, **own)

    own = _named(locals(), "weight missing data_weight bounds smoothing")
    return run(Task(solve, stacks=True), own, cost=2, **_named(locals(), _OF_EVERY_CALL))


def segment(
    image: Any,
    weight: Any = None,
    *,
    means: Any = None,
    tv: str = "anisotropic",
    data_weight: Any = None,
    smoothing: float = 0.0,
    spacing: float | Sequence[float] | None = None,
    channel_axis: int | None = None,
    axes: int | Sequence[int] | None = None,
    rtol: float | None = None,
    initial: Any = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = "",
    comm: Any = None,
    out: Any = None,
) -> Result:
    """Split an image in two: minimise ∫ u (image - c₁)² + (1 - u) (image - c₀)² + weight TV(u).

    Parameters
    ----------
    image
        As for `denoise`. The squares are summed over its channels.
    weight
        The price of a unit of boundary, by default 0.05 times the square of the data's range.
    means
        The values c₀ and c₁ of the two phases, as numbers or colours. By default they are estimated
        by alternation, and phase 1 is the brighter. With `axes`, there may be a pair for each
        problem, as in ``result.means``.
    tv, data_weight, smoothing, spacing, channel_axis, axes, rtol, initial
        As for `denoise`.
    solver_parameters, options_prefix, comm, out
        As for `denoise`.

    Returns
    -------
    Result
        Its `u` lies between 0 and 1 and has no channel axis. It also has `mask` and `means`,
        which in a batch is an array with a pair for each problem.
    """

    def solve(call: ArrayCall, own: dict[str, Any]) -> Result:
        means = own["means"]
        call.require_same(means=means, tv=tv, smoothing=own["smoothing"])
        data_weight = call.field(own["data_weight"], "data_weight")
        problem = call.problem(own["weight"], tv, smoothing=own["smoothing"])
        problem = Segmentation(replace(problem, missing=call.masked, data_weight=data_weight))
        p = previous.p() if (previous := call.previous()) else None
        solution = problem.solve(call.solver, means, call.initial, channel_axis is not None, p)
        if call.masked is not None:
            solution.u = np.where(call.masked.all(axis=0), 0, solution.u)
        return call.finish(solution, mask=call.array(solution.u > 0.5))

    own = _named(locals(), "weight means data_weight smoothing")
    return run(Task(solve), own, scalar=True, cost=2, **_named(locals(), _OF_EVERY_CALL))


def _named(arguments: dict[str, Any], names: str) -> dict[str, Any]:
    """Return some of a function's `arguments`."""
    return {name: arguments[name] for name in names.split()}
