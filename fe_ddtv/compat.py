"""Stand-ins for other libraries' functions, so that switching is one import."""

import warnings
from typing import Any

import numpy as np

from .arrays.call import ArrayCall
from .result import ConvergenceWarning

__all__ = ["denoise_tv_chambolle"]

# scikit-image ends at max_num_iter silently. We warn if the answer may visibly differ.
_VISIBLE_GAP = 1e-2


def denoise_tv_chambolle(
    image: Any,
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
        An array with up to three axes longer than 1, besides its channels. Integers of any width
        are divided by their type's maximum.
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
    sources, targets = (
        x[np.newaxis] if channel_axis is None else np.moveaxis(x, channel_axis, 0)
        for x in (image, out)
    )
    gap = 0.0
    for source, target in zip(sources, targets, strict=True):
        channel = np.atleast_1d(source.squeeze())
        parameters = {"ddtv_max_it": max_num_iter}
        call = ArrayCall(channel, (1.0,) * channel.ndim, None, eps, None, parameters, None)
        call.solver.warns = False
        result = call.restore(weight, "isotropic")
        target[...], gap = result.u.reshape(target.shape), max(gap, result.gap)
    if gap > max(eps, _VISIBLE_GAP):
        message = f"the duality gap is still {gap:.1e}; raise max_num_iter above {max_num_iter}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return out


def _as_float(image: np.ndarray) -> np.ndarray:
    """Scale and convert as ``skimage.util.img_as_float`` does."""
    if image.dtype.kind in "ui":
        return np.maximum(image / float(np.iinfo(image.dtype).max), -1.0)
    if image.dtype.kind in "bf":
        single = image.dtype.kind == "f" and image.dtype.itemsize <= 4
        return image.astype(np.float32 if single else np.float64, copy=False)
    raise TypeError(f"the image must hold real numbers, not {image.dtype}")
