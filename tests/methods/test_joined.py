"""Subdomains that are solved together get what they would get one by one."""

from collections import Counter

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from support.grids import picture
from support.solving import SUBSTRUCTURING, assert_same, denoise

import fe_ddtv
from fe_ddtv.domain import GridDomain, components
from fe_ddtv.kernels.generator import Kernel
from fe_ddtv.local import local_solver_class

PRIMAL, PRIMAL_DUAL = SUBSTRUCTURING
F = picture((23, 19))
COLOUR = {"f": np.stack([F, F[::-1]]), "channel_axis": 0}
VOLUME = {"f": picture((9, 6, 8)), "subdomains": (3, 2, 2), "spacing": (1.3, 1.0, 0.8)}


@pytest.mark.parametrize(
    ("method", "solver", "given"),
    [
        *((PRIMAL_DUAL, name, {}) for name in ("chambolle_pock", "fista", "chambolle", "plad")),
        (PRIMAL_DUAL, "chambolle_pock", {"tv": "isotropic", **COLOUR}),
        (PRIMAL_DUAL, "chambolle_pock", {"fidelity": "l1", "bounds": (0.2, None)}),
        (PRIMAL_DUAL, "chambolle_pock", VOLUME),
        (PRIMAL_DUAL, "chambolle_pock", {"f": picture((41,)), "subdomains": 7}),
        (PRIMAL_DUAL, "chambolle_pock", {"f": F[:, :1], "subdomains": (23, 1)}),
        (PRIMAL, "chambolle_pock", {"weight": 0.2 * F**2, **COLOUR}),
        (PRIMAL, "chambolle_pock", VOLUME),
        (PRIMAL, "fista", {"subdomains": (23, 19)}),
        ("dual_schwarz", "chambolle_pock", {"tv": "isotropic"}),
        ("dual_schwarz", "chambolle_pock", {"overlap": 2}),
        ("dual_schwarz", "chambolle_pock", VOLUME),
        ("dual_schwarz", "fista", {"overlap": 1, "accelerate": True}),
        ("fast_block_jacobi", "chambolle_pock", COLOUR),
        ("dual_decomposition", "chambolle_pock", {"overlap": 1, "sweep": "multiplicative"}),
    ],
)
def test_the_iterates_are_those_of_separate_local_solves(method, solver, given):
    class Separate(local_solver_class(solver)):
        """A class from outside the package is given one subdomain at a time."""

    usual = {"f": F, "subdomains": (4, 3), "stop": "none", "max_it": 4, "sub_rtol": 0}
    options = usual | {"sub_max_it": 7} | given
    assert_same(*(denoise(method, sub_type=kind, **options) for kind in (solver, Separate)), 1e-13)


@pytest.mark.parametrize("method", [*SUBSTRUCTURING, "dual_schwarz", "fast_block_jacobi"])
def test_the_compiled_calls_do_not_grow_with_the_subdomains(method, monkeypatch):
    calls, call = Counter(), Kernel.bound
    for count in (3, 16):
        monkeypatch.setattr(Kernel, "bound", lambda *a, n=count: calls.update([n]) or call(*a))
        options = {"stop": "none", "max_it": 3, "sub_rtol": 0, "sub_max_it": 5, "threads": 1}
        denoise(method, picture((64, 64)), subdomains=(count, count), **options)
    assert calls[16] == calls[3] > 0


@pytest.mark.parallel([1, 4])
@pytest.mark.parametrize("shape", [(70, 31), (66, 6, 8)])
def test_flat_regions_are_joined_across_pieces_and_ranks(shape, comm, monkeypatch):
    monkeypatch.setattr(components, "_PIECE", 100)
    rng, whole = np.random.default_rng(0), GridDomain(shape, channels=2).space
    u, p = rng.uniform(size=whole.cell_shape), rng.uniform(-1, 1, whole.face_shape)
    K = whole.gradient_matrix()
    links = K[(np.abs(p).ravel() < 0.55) & (abs(K @ u.ravel()) < 0.6)]
    regions = connected_components(links.T @ links)[1]
    means = (np.bincount(regions, u.ravel()) / np.bincount(regions))[regions].reshape(u.shape)
    domain = GridDomain(shape, (2,) * len(shape), channels=2, comm=comm)
    mine = [field[..., *domain.block].copy() for field in (u, p)]
    ours = components.flat_means(domain, 0.55, *mine, 0.6)
    np.testing.assert_allclose(ours[..., *domain.owned], means[..., *domain.box], atol=1e-13)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("spacing", "scale", "shift"), [(1.0, 1, 0), ((0.01, 0.015), 1e9, 1e11)])
def test_minus_the_multipliers_are_a_trace_of_u_in_any_units(spacing, scale, shift, comm):
    weight, options = (
        0.1 * scale * np.min(spacing),
        {"spacing": spacing, "comm": comm, "rtol": 1e-7},
    )
    result = denoise(PRIMAL_DUAL, scale * F[:12, :10] + shift, weight, subdomains=(2, 2), **options)
    for axis, cut in enumerate((6, 5)):
        multipliers, u = (np.moveaxis(x, axis, 0) for x in (result.multipliers[axis], result.u))
        low, high = np.sort(u[cut - 1 : cut + 1], axis=0)
        assert np.all(
            np.abs(multipliers[cut] + np.clip(-multipliers[cut], low, high)) < 1e-3 * scale
        )
        assert not np.delete(multipliers, cut, 0).any()
    assert fe_ddtv.denoise(F, 0.1).multipliers is None
