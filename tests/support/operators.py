"""The energy with an operator, complex values and weights per face, stated for CVXPY."""

import numpy as np
import pytest
from scipy import sparse

from support.grids import differences, minimum


def statement(f, A, shape, weight, tv="anisotropic", fidelity="l2", is_complex=False, **more):
    """Return the energy, its constraints, and a variable with a column for each part of u."""
    import cvxpy as cp

    x, spacing = cp.Variable((np.prod(shape), 1 + is_complex)), more.get("spacing")
    A = sparse.eye_array(np.prod(shape)) if A is None else A
    A = sparse.csr_array(A.astype(complex))
    f, c = np.ravel(f).astype(complex), np.ravel(more.get("data_weight", 1.0))
    real, imaginary = A.real @ x[:, 0], A.imag @ x[:, 0]
    if is_complex:
        real, imaginary = real - A.imag @ x[:, 1], imaginary + A.real @ x[:, 1]
    z = cp.vstack([real - f.real, imaginary - f.imag])
    low, high = more.get("bounds", (None, None))
    if fidelity == "poisson":
        dark = f.real == 0
        cells, low = (
            real - f.real + cp.multiply(f.real, np.log(f.real + dark) - cp.log(real + dark)),
            low or 0,
        )
    else:
        cells = cp.norm(z, axis=0) if fidelity == "l1" else cp.sum(cp.square(z), axis=0) / 2
    jumps = [d @ x for d in differences(shape, spacing)]
    if tv == "isotropic":
        variation = weight * cp.sum(cp.norm(cp.hstack(jumps), axis=1))
    else:
        faces = [
            np.delete(weight[a], 0, a).ravel() if isinstance(weight, tuple) else weight
            for a in range(len(shape))
        ]
        variation = sum(
            cp.sum(cp.multiply(w, cp.norm(j, axis=1))) for w, j in zip(faces, jumps, strict=True)
        )
    energy = np.prod(spacing or 1) * (cp.sum(cp.multiply(c, cells)) + variation)
    return energy, ([] if low is None else [x >= low]) + ([] if high is None else [x <= high]), x


def assert_optimal(result, f, A, weight, rtol=1e-6, **model):
    """CVXPY agrees with the energy, and its optimum lies within the gap."""
    u = np.ravel(result.u)
    energy, box, x = statement(f, A, result.u.shape, weight, is_complex=np.iscomplexobj(u), **model)
    best = minimum(energy, box)
    x.value = np.transpose([u.real, u.imag][: x.shape[1]]).astype(float)
    assert result.converged and result.gap <= rtol
    assert result.energy == pytest.approx(energy.value, rel=rtol / 10)
    assert result.energy * (1 - result.gap) <= best * (1 + 1e-8) <= energy.value * (1 + 3e-8)
