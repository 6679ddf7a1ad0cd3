"""Restore arrays. No mesh is built, and Firedrake is not needed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .arrays.call import ArrayCall
from .model.fidelity import Fidelity
from .parallel import collective
from .parallel.communicator import Ranks
from .parallel.errors import require_same
from .problems.segmentation import Segmentation
from .result import Noise, Result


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
        A signal, image or volume: an array, or anything with a shape, a dtype and slicing. 8- and
        16-bit integers are divided by their type's maximum. It is never modified. Masked values
        take no part, and stay as they are.
    weight
        A number, or an array with one per pixel. More weight removes more noise, and more detail.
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
    rtol
        The gap to reach, by default 1e-4.
    initial
        A first guess of u.
    solver_parameters, options_prefix
        The ``ddtv_`` options, and their prefix on the command line.
    comm
        MPI ranks that make this call together, each of which reads only its own block of `image`.
        Without it the call stays in its process.
    out
        Where to store u. With `comm` each rank writes only its own block, ``result.box``, and
        ``result.p`` covers that block; without `out`, every rank gets the whole of u and p.

    Returns
    -------
    Result
        Its `u` is float32 if `image` is, and otherwise float64.
    """
    call = ArrayCall(
        image, spacing, channel_axis, rtol, initial, solver_parameters, options_prefix, comm, out
    )
    more: dict[str, Any] = {"sigma": sigma, "smoothing": smoothing}
    return call.restore(weight, tv, fidelity, bounds, data_weight, **more)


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
        an object with ``shape``, ``matvec`` and ``rmatvec``.
    weight
        A positive number, or an array with one per pixel. By default 0.05 for L1, and for L2 0.002
        times the data's range.
    boundary
        What the kernel finds beyond the image: ``"reflect"``, its mirror image, or ``"zero"``.
    fidelity
        ``"l2"`` or ``"l1"``.
    tv, bounds, data_weight, spacing, channel_axis, rtol, initial
        As for `denoise`.
    solver_parameters, options_prefix, comm, out
        As for `denoise`.

    Returns
    -------
    Result
    """
    from .model.inverse.operators import operator_of

    layout = Ranks(comm)
    with collective(layout.comm):
        operator = operator_of(kernel, boundary)
    require_same(layout.comm, {"kernel": kernel, "boundary": boundary})
    shared = (spacing, channel_axis, rtol, initial, solver_parameters, options_prefix, comm, out)
    call = ArrayCall(image, *shared, halo=operator.halo)
    return call.restore(weight, tv, fidelity, bounds, data_weight, operator=operator)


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
    tv, fidelity, bounds, data_weight, smoothing, spacing, channel_axis, rtol, initial
        As for `denoise`.
    solver_parameters, options_prefix, comm, out
        As for `denoise`.

    Returns
    -------
    Result
    """
    shared = (spacing, channel_axis, rtol, initial, solver_parameters, options_prefix, comm, out)
    call = ArrayCall(image, *shared)
    unknown = call.field(missing, "missing")
    if unknown is None:
        unknown = np.isnan(call.f)
    elif np.ndim(unknown) == 0:
        raise TypeError(f"missing must be an array with a value per pixel, not {missing!r}")
    if call.masked is not None:
        unknown, call.masked = np.logical_or(unknown, call.masked), None
    return call.restore(weight, tv, fidelity, bounds, data_weight, unknown, smoothing=smoothing)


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
        by alternation, and phase 1 is the brighter.
    tv, data_weight, smoothing, spacing, channel_axis, rtol, initial
        As for `denoise`.
    solver_parameters, options_prefix, comm, out
        As for `denoise`.

    Returns
    -------
    Result
        Its `u` lies between 0 and 1 and has no channel axis. It also has `mask` and `means`.
    """
    shared = (spacing, channel_axis, rtol, initial, solver_parameters, options_prefix, comm, out)
    call = ArrayCall(image, *shared, scalar=True)
    call.require_same(means=means, tv=tv, smoothing=smoothing)
    weight, data_weight = call.weight(weight), call.field(data_weight, "data_weight")
    problem = Segmentation(
        call.domain, call.f, weight, tv, call.masked, data_weight, smoothing=smoothing
    )
    solution = problem.solve(call.solver, means, call.initial, channel_axis is not None)
    if call.masked is not None:
        solution.u = np.where(call.masked.all(axis=0), 0, solution.u)
    return call.finish(solution, mask=call.array(solution.u > 0.5))
