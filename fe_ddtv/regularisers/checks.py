"""Refuse a regulariser whose functions do not fit together, since its gap would prove nothing."""

import numpy as np

from .base import Regulariser


def check_consistent(regulariser: Regulariser, face_shape: tuple[int, ...]) -> None:
    """Test Moreau's decomposition on random groups.

    The projection q of v must be feasible, and must attain the norm of z = v - q: q z = |z|.
    """
    name = type(regulariser).__name__
    channels = face_shape[1]
    joined = regulariser.joined_channels(channels)
    if channels % joined or (regulariser.joins_axes and joined < channels):
        raise ValueError(f"{name} cannot join {joined} of {channels} channels")
    rng = np.random.default_rng(0)
    v = rng.normal(size=(regulariser.group_size(face_shape), 64)) * np.geomspace(0.01, 10, 64)
    q = regulariser.projection(v, 1.0)
    z = v - q
    norms = regulariser.norm(z)
    sizes = regulariser.dual_norm(q)
    on_the_sphere = np.allclose(sizes, np.minimum(regulariser.dual_norm(v), 1))
    if not (on_the_sphere and np.allclose((q * z).sum(axis=0), norms)):
        raise ValueError(f"the norm, dual_norm and projection of {name} do not fit together")
    # Otherwise clipping u could raise the total variation, and no box would hold the minimiser.
    if not np.allclose(regulariser.norm(np.abs(z)), norms):
        raise ValueError(f"the norm of {name} must not depend on the signs of the entries")
