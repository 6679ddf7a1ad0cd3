"""Stand-ins for other libraries' functions, so that switching is one import."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from .arrays.memory import loaded
from .arrays.request import Request
from .domain import Grid, GridDomain
from .local import LocalProblem
from .local.chambolle_pock import ChambollePock
from .model.checks import checked_weight, finite_range
from .options import Options
from .parallel import ThreadPool
from .result import ConvergenceWarning

__all__ = ["denoise_tv_chambolle"]

# scikit-image ends at max_num_iter silently. We warn if the answer may visibly differ.
_VISIBLE_GAP = 1e-2
# The iterations between two checks of the gap in `_on_sparse`.
_CHECK_EVERY = 10


def denoise_tv_chambolle(
    image: ArrayLike,
    weight: float = 0.1,
    eps: float = 2.0e-4,
    max_num_iter: int = 200,
    *,
    channel_axis: int | None = None,
) -> np.ndarray:
    """Return the minimiser that ``skimage.restoration.denoise_tv_chambolle`` approximates.

    That is ½ ∫ (u - image)² + weight TV(u) with isotropic TV, for each channel on its own. No
    options are taken from the command line or from PETSc.

    Parameters
    ----------
    image
        An array with any number of axes. Integers of any width are divided by their type's maximum.
        Beyond four axes longer than 1, besides the channels, the solve is slower and larger.
    weight
        More weight removes more noise, and more detail.
    eps
        The duality gap to reach, which is a stricter test than scikit-image's change of energy.
    max_num_iter
        The most iterations. If they leave a gap above `eps` and above 1 %, there is a
        `ConvergenceWarning`.
    channel_axis
        The axis of the channels, if there is one.

    Returns
    -------
    numpy.ndarray
        Of float32 for float16 and float32 images, and otherwise of float64.
    """
    image = _as_float(np.asarray(image))
    out = np.empty_like(image)
    gap = 0.0
    for source, target in zip(
        _channels(image, channel_axis), _channels(out, channel_axis), strict=True
    ):
        channel = np.atleast_1d(source.squeeze())
        solve = _on_grid if channel.ndim <= 4 else _on_sparse
        u, reached = solve(channel, weight, eps, max_num_iter)
        target[...] = u.reshape(target.shape)
        gap = max(gap, reached)
    if gap > max(eps, _VISIBLE_GAP):
        message = f"the duality gap is still {gap:.1e}; raise max_num_iter above {max_num_iter}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return out


def _channels(image: np.ndarray, channel_axis: int | None) -> np.ndarray:
    """Return a view with the channels on its first axis."""
    if channel_axis is None:
        return image[np.newaxis]
    return np.moveaxis(image, channel_axis, 0)


def _on_grid(f: np.ndarray, weight: float, eps: float, limit: int) -> tuple[np.ndarray, float]:
    """Denoise one channel in at most `limit` iterations, and return u and its gap."""
    request = Request(
        f,
        weight,
        tv="isotropic",
        spacing=(1.0,) * f.ndim,
        rtol=eps,
        solver_parameters={"ddtv_max_it": limit},
        options_prefix=None,
    )
    call = loaded(request)
    call.solver.warns = False
    result = call.solve()
    return result.u, result.gap


def _on_sparse(f: np.ndarray, weight: float, eps: float, limit: int) -> tuple[np.ndarray, float]:
    """Do as `_on_grid` does, for a channel with more axes than the kernels have."""
    from .domain.sparse import SparseSpace

    g = f.astype(float).reshape(1, -1)
    ones = np.ones(f.size)
    team = ThreadPool()
    finite_range(GridDomain((f.size,)), g)
    space = SparseSpace(Grid(f.shape, (1.0,) * f.ndim).gradient_matrix(), ones, ones, f.ndim)
    problem = LocalProblem(
        g=g, bound=checked_weight(weight), isotropic=True, space=space, u=g.copy(), p=space.faces()
    )
    iteration = ChambollePock(problem, Options(prefix=None))
    iteration.restart()
    for done in range(0, limit + _CHECK_EVERY, _CHECK_EVERY):
        energy, error, _ = space.measure(problem, problem.u, problem.p, None, team)
        if error <= eps * energy or done >= limit:
            break
        iteration.advance(min(_CHECK_EVERY, limit - done), team)
    return problem.u, error / (energy or 1.0)


def _as_float(image: np.ndarray) -> np.ndarray:
    """Scale and convert as ``skimage.util.img_as_float`` does."""
    if image.dtype.kind in "ui":
        return np.maximum(image / float(np.iinfo(image.dtype).max), -1.0)
    if image.dtype.kind in "bf":
        single = image.dtype.kind == "f" and image.dtype.itemsize <= 4
        return image.astype(np.float32 if single else np.float64, copy=False)
    raise TypeError(f"the image must hold real numbers, not {image.dtype}")
