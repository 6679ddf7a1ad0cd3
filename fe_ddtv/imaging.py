"""Restore arrays. No mesh is built, and Firedrake is not needed."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .arrays.batch import Batch, is_batch
from .arrays.blocks import precision
from .arrays.checked import CheckedCall
from .arrays.checks import checked_axis, checked_shape, sliceable
from .arrays.memory import Shortage, loaded_if_it_fits
from .arrays.request import Request
from .arrays.types import Values, Weight, Writable, is_array
from .fidelities import Fidelity
from .model.bounds import UNBOUNDED, checked_bounds
from .parallel import collective
from .parallel.communicator import Communicator, Ranks
from .parallel.errors import require_same
from .regularisers import Regulariser
from .result import Noise, Result


def denoise(
    image: Values,
    weight: Weight = None,
    *,
    sigma: float | Noise | None = None,
    tv: str | Regulariser = "anisotropic",
    fidelity: str | type[Fidelity] = "l2",
    bounds: tuple[float | None, float | None] | None = None,
    data_weight: Values | None = None,
    smoothing: float = 0.0,
    spacing: float | Sequence[float] | None = None,
    channel_axis: int | None = None,
    axes: int | Sequence[int] | None = None,
    rtol: float | None = None,
    initial: Values | Result | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = "",
    comm: Communicator = None,
    out: Writable | None = None,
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
        ``"auto"``, the default for L2 and Poisson, chooses it for the noise it finds. Otherwise the
        default is 0.6 for L1, and for L2 with a `data_weight` 0.1 times the data's range.
    sigma
        The standard deviation of white noise for ``weight="auto"`` with L2, in the units of u; by
        default the noise is estimated. Or the `noise` of an earlier result, which with its `weight`
        repeats that solve.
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
    request = Request(
        image,
        weight,
        sigma=sigma,
        tv=tv,
        fidelity=fidelity,
        bounds=bounds,
        data_weight=data_weight,
        smoothing=smoothing,
        spacing=spacing,
        channel_axis=channel_axis,
        axes=axes,
        rtol=rtol,
        initial=initial,
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
        comm=comm,
        out=out,
    )
    return solved(request)


def deblur(
    image: Values,
    kernel: object,
    weight: Weight = None,
    *,
    boundary: str = "reflect",
    tv: str | Regulariser = "anisotropic",
    fidelity: str | type[Fidelity] = "l2",
    bounds: tuple[float | None, float | None] | None = None,
    data_weight: Values | None = None,
    spacing: float | Sequence[float] | None = None,
    channel_axis: int | None = None,
    axes: int | Sequence[int] | None = None,
    rtol: float | None = None,
    initial: Values | Result | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = "",
    comm: Communicator = None,
    out: Writable | None = None,
) -> Result:
    """Undo a blur: minimise a fidelity of the blurred u against `image`, plus weight TV(u).

    Parameters
    ----------
    image
        As for `denoise`.
    kernel
        The point spread function, as ``scipy.ndimage.convolve`` takes it. It is not normalised.
        If it has the image's channel axis too, it holds a kernel for each channel. With `axes`,
        an array that also has the other axes holds a kernel for each problem. Or any square
        operator on one flattened channel, as `reconstruct` takes it, but no dense matrix.
    weight
        A positive number, or an array with one per pixel. ``"auto"`` chooses the weight that best
        predicts a tenth of the data from the rest. That is the default, but for L1 it is 0.05.
    boundary
        What the kernel finds beyond the image: ``"reflect"``, its mirror image; ``"zero"``;
        ``"wrap"``, its other side; or ``"free"``, more of the scene, which is solved for too.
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
    request = Request(
        image,
        weight,
        task="deblur",
        kernel=kernel,
        boundary=boundary,
        operator=operator,
        tv=tv,
        fidelity=fidelity,
        bounds=bounds,
        data_weight=data_weight,
        spacing=spacing,
        channel_axis=channel_axis,
        axes=axes,
        rtol=rtol,
        initial=initial,
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
        comm=comm,
        out=out,
    )
    return solved(request)


def reconstruct(
    data: ArrayLike,
    operator: object,
    shape: int | Sequence[int],
    weight: Weight = None,
    *,
    adjoint: str = "exact",
    tv: str | Regulariser = "anisotropic",
    fidelity: str | type[Fidelity] = "l2",
    bounds: tuple[float | None, float | None] | None = None,
    data_weight: Values | None = None,
    spacing: float | Sequence[float] | None = None,
    channel_axis: int | None = None,
    rtol: float | None = None,
    initial: Values | Result | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = "",
    comm: Communicator = None,
    out: Writable | None = None,
) -> Result:
    """Find an image from linear measurements: minimise a fidelity of A u, plus weight TV(u).

    Parameters
    ----------
    data
        The m measurements, in any shape. Integers are not scaled, and masked values are ignored.
    operator
        A, of shape (m, n), on the image flattened in C order: a dense or sparse matrix, or an
        object with ``shape``, ``matvec`` and ``rmatvec``, such as SciPy's and PyLops's operators,
        or an operator of SigPy.
    shape
        That of the image.
    weight
        As for `deblur`. The default is ``"auto"`` for every fidelity.
    adjoint
        ``"exact"``, or ``"approximate"`` if ``rmatvec`` is only near a multiple of the adjoint.
        There is then no gap, and `rtol` is for ``result.residual``.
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
    from .model.inverse.kernel import matrix_of

    A = matrix_of(operator, adjoint)
    data = np.asanyarray(data)
    sliceable(data, "the data", pairs=True)
    shape = checked_shape(shape)
    axis = checked_axis(channel_axis, shape)
    declared = tuple(getattr(operator, "ishape", shape))
    if len(declared) == len(shape) and declared != shape and A.shape[1] == math.prod(shape):
        raise ValueError(f"the shape is {shape}, but the operator takes arrays of shape {declared}")

    real = precision(data.dtype)
    complex_data = A.is_complex or data.dtype.kind == "c"
    data_dtype = np.result_type(real, np.complex64) if complex_data else real
    real_u = not A.takes_complex or checked_bounds(bounds) != UNBOUNDED
    if real_u and complex_data and not A.is_complex:
        raise ValueError(
            "the data is complex, but with bounds and a real operator A u is real; pass the "
            "data's real part, or leave out the bounds"
        )

    channels = 1 if axis is None or A.shape[1] == math.prod(shape) else shape[axis]
    data_axis = -1 if axis else 0
    if data.size % channels or (channels > 1 and data.shape[data_axis] != channels):
        raise ValueError(f"the data has shape {data.shape}, without an axis of {channels} channels")
    if is_array(data_weight):
        weights = np.asanyarray(data_weight)
        if weights.size != data.size:
            raise ValueError(f"data_weight has shape {weights.shape}, not {data.shape}")
        data_weight = _rows(weights, channels, data_axis)
    request = Request(
        np.broadcast_to(np.zeros((), real if real_u else data_dtype), shape),
        weight,
        task="reconstruct",
        measurements=_rows(data, channels, data_axis).astype(data_dtype, copy=False),
        operator=A,
        channel_axis=axis,
        tv=tv,
        fidelity=fidelity,
        bounds=bounds,
        data_weight=data_weight,
        spacing=spacing,
        rtol=rtol,
        initial=initial,
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
        comm=comm,
        out=out,
    )
    return solved(request)


def _rows(values: np.ndarray, channels: int, axis: int) -> np.ndarray:
    """Return a row for each channel, given the channels on the first `axis` or on the last."""
    return values.reshape(-1, channels).T if axis else values.reshape(channels, -1)


def inpaint(
    image: Values,
    missing: Values | None = None,
    weight: Weight = None,
    *,
    tv: str | Regulariser = "anisotropic",
    fidelity: str | type[Fidelity] = "l2",
    bounds: tuple[float | None, float | None] | None = None,
    data_weight: Values | None = None,
    smoothing: float = 0.0,
    spacing: float | Sequence[float] | None = None,
    channel_axis: int | None = None,
    axes: int | Sequence[int] | None = None,
    rtol: float | None = None,
    initial: Values | Result | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = "",
    comm: Communicator = None,
    out: Writable | None = None,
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
        By default so small that the known values come back unchanged. Give a weight as for
        `denoise` to remove their noise too. A fidelity of your own has its `default_weight`.
    tv, fidelity, bounds, data_weight, smoothing, spacing, channel_axis, axes, rtol, initial
        As for `denoise`.
    solver_parameters, options_prefix, comm, out
        As for `denoise`.

    Returns
    -------
    Result
    """
    request = Request(
        image,
        weight,
        task="inpaint",
        missing=missing,
        tv=tv,
        fidelity=fidelity,
        bounds=bounds,
        data_weight=data_weight,
        smoothing=smoothing,
        spacing=spacing,
        channel_axis=channel_axis,
        axes=axes,
        rtol=rtol,
        initial=initial,
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
        comm=comm,
        out=out,
    )
    return solved(request)


def segment(
    image: Values,
    weight: Weight = None,
    *,
    means: Sequence[ArrayLike] | np.ndarray | None = None,
    tv: str | Regulariser = "anisotropic",
    data_weight: Values | None = None,
    smoothing: float = 0.0,
    spacing: float | Sequence[float] | None = None,
    channel_axis: int | None = None,
    axes: int | Sequence[int] | None = None,
    rtol: float | None = None,
    initial: Values | Result | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = "",
    comm: Communicator = None,
    out: Writable | None = None,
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
    request = Request(
        image,
        weight,
        task="segment",
        means=means,
        tv=tv,
        data_weight=data_weight,
        smoothing=smoothing,
        spacing=spacing,
        channel_axis=channel_axis,
        axes=axes,
        rtol=rtol,
        initial=initial,
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
        comm=comm,
        out=out,
    )
    return solved(request)


def solved(request: Request) -> Result:
    """Solve a request as a batch, in memory, or block by block."""
    if is_batch(request):
        return Batch(request).solve()
    checked = CheckedCall(request)
    call = loaded_if_it_fits(checked)
    if not isinstance(call, Shortage):
        return call.solve()
    from .streaming.call import solve_by_blocks

    return solve_by_blocks(checked, call)
