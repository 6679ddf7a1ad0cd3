"""Short ways to call the solver, and to compare two of its results."""

import inspect

import numpy as np

import fe_ddtv

TVS = ["anisotropic", "isotropic"]
SWEEPS = ["additive", "multiplicative"]
SUBSTRUCTURING = ["primal_substructuring", "primal_dual_substructuring"]


def denoise(method="auto", f=None, weight=0.1, call=fe_ddtv.denoise, **given):
    """Call on an array. What is no argument of `call` is an option, without its ``ddtv_``."""
    names = inspect.signature(call).parameters
    arguments = {name: given.pop(name) for name in list(given) if name in names}
    parameters = {"ddtv": {"type": method} | given}
    return call(f, weight=weight, solver_parameters=parameters, **arguments)


def with_defaults(image, **defaults):
    """Return `denoise` with a default image, arguments and options."""

    def solve(method="auto", f=image, weight=0.1, **given):
        return denoise(method, f, weight, **defaults | given)

    return solve


def assert_same(ours, theirs, atol=1e-10):
    """Two results have the same iterates."""
    assert ours.iterations == theirs.iterations
    for a, b in zip((ours.u, *ours.p), (theirs.u, *theirs.p), strict=True):
        np.testing.assert_allclose(a, b, atol=atol, rtol=0)
