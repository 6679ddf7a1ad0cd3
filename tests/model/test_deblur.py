from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support.grids import differences, minimum, picture

import fe_ddtv
from fe_ddtv.domain import GridDomain
from fe_ddtv.methods.inverse.repair import Repair
from fe_ddtv.methods.inverse.scaling import Scaling
from fe_ddtv.model import Problem
from fe_ddtv.model.inverse.dual import Dual, add_flux
from fe_ddtv.model.inverse.kernel import operator_of
from fe_ddtv.model.inverse.model import InverseModel

MODES = {"reflect": "reflect", "zero": "constant"}
SKEW = np.array([[0.05, 0.1, 0.0, 0.02], [0.1, 0.4, 0.2, 0.0], [0.0, 0.03, 0.1, 0.0]])
MILD = np.array([[0.0, 0.1], [0.1, 0.8]])


def gaussian(sigma, ndim=2):
    x = np.arange(-int(4 * sigma), int(4 * sigma) + 1)
    kernel = np.exp(-sum(np.square(np.meshgrid(*[x] * ndim))) / (2 * sigma**2))
    return kernel / kernel.sum()


def blurred(shape, kernel, boundary="reflect", seed=0):
    sharp = picture(shape, sigma=0)
    noise = np.random.default_rng(seed).normal(0, 0.02 * abs(kernel.sum()), shape)
    return ndimage.convolve(sharp, kernel, mode=MODES[boundary]) + noise


def matrix(kernel, shape, boundary="reflect"):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    columns = [ndimage.convolve(e, kernel, mode=MODES[boundary]).ravel() for e in units]
    return sparse.csr_array(np.transpose(columns))


def assert_optimal(result, u, f, A, weight, rtol=1e-5, channel_axis=None, **model):
    """CVXPY agrees with the energy, and its optimum lies within the gap."""
    import cvxpy as cp

    f, u = (x[..., None] if channel_axis is None else x for x in (f, u))
    shape, spacing = f.shape[:-1], model.get("spacing")
    x = cp.Variable((A.shape[1], f.shape[-1]))
    z, c = A @ x - f.reshape(x.shape), np.reshape(model.get("data_weight", 1.0), (-1, 1))
    misfit = cp.abs(z) if model.get("fidelity") == "l1" else cp.square(z) / 2
    weights, parts = np.broadcast_to(weight, shape).ravel(), differences(shape, spacing)
    if model.get("tv") == "isotropic":
        variation = weights @ cp.norm(cp.hstack([d @ x for d in parts]), axis=1)
    else:
        variation = sum(cp.sum((d != 0) @ weights / 2 @ cp.abs(d @ x)) for d in parts)
    energy = np.prod(spacing or 1) * (cp.sum(cp.multiply(c, misfit)) + variation)
    low, high = model.get("bounds", (None, None))
    box = ([] if low is None else [x >= low]) + ([] if high is None else [x <= high])
    best = minimum(energy, box)
    x.value = u.reshape(x.shape).astype(float)
    assert all(not np.any(constraint.violation()) for constraint in box)
    assert result.converged and result.gap <= rtol
    assert result.energy == pytest.approx(energy.value, rel=1e-9)
    assert result.energy * (1 - result.gap) <= best * (1 + 1e-8) <= result.energy * (1 + 2e-8)


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize(
    "shape, kernel",
    [
        ((9, 7), SKEW),
        ((6, 5), np.outer([1, 2, 5, 1], [3, 1, 2, 2, 1, 4])),
        ((3, 4), np.random.default_rng(0).random((7, 8))),  # mirrored more than once
        ((20, 21), np.random.default_rng(1).normal(1, 1, (19, 18))),  # by FFT
        ((11, 9), np.random.default_rng(3).random((6, 5))),  # rows share their reads
        ((5,), np.array([1.0, 3.0])),
        ((4, 5, 6), np.random.default_rng(2).random((1, 2, 5))),
    ],
)
def test_the_blur_is_scipys_and_has_its_adjoint_and_a_bound(shape, kernel, boundary):
    A, expected = (
        operator_of(kernel, boundary).on(*[GridDomain(shape)] * 2, (False, False)),
        matrix(kernel, shape, boundary),
    )
    x = np.random.default_rng(0).normal(size=(1, *shape))
    np.testing.assert_allclose(A(x).ravel(), expected @ x.ravel(), atol=1e-12)
    np.testing.assert_allclose(A.adjoint(x).ravel(), expected.T @ x.ravel(), atol=1e-12)
    assert np.linalg.norm(expected.toarray() / np.sqrt(A.gram()).reshape(-1, 1), 2) <= 1 + 1e-12


SHAPE = (12, 14)
UNEVEN = np.random.default_rng(3).uniform(0.5, 2, SHAPE)
CASES = {
    "gaussian": (gaussian(1), 0.005, {}),
    "zero boundary, isotropic": (SKEW, 0.005, {"boundary": "zero", "tv": "isotropic"}),
    "larger than the image": (gaussian(2)[1:], 0.002, {}),
    "l1": (SKEW, 0.1, {"fidelity": "l1"}),
    "mild l1": (MILD, 0.1, {"fidelity": "l1"}),
    "bounds": (SKEW, 0.005, {"bounds": (0.1, 0.7)}),
    "l1, mask, one bound": (
        SKEW,
        0.1,
        {"fidelity": "l1", "data_weight": UNEVEN * (UNEVEN > 0.8), "bounds": (0.2, None)},
    ),
    "all uneven": (SKEW, 0.01 * UNEVEN, {"spacing": (2.0, 0.5), "data_weight": UNEVEN[::-1]}),
    "even, l1": (gaussian(1), 0.1, {"fidelity": "l1", "tv": "isotropic"}),
    "even, bounds": (gaussian(1), 0.005, {"bounds": (0.1, 0.7), "tv": "isotropic"}),
    "even, all uneven": (
        gaussian(1),
        0.01 * UNEVEN,
        {"spacing": (2.0, 0.5), "data_weight": UNEVEN[::-1] * (UNEVEN > 0.8)},
    ),
    "not normalised": (-40 * SKEW, 8.0, {}),
    "huge weight": (SKEW, 1e3, {"boundary": "zero"}),
}


def solve_and_compare(case, comm=None):
    kernel, weight, model = CASES[case]
    boundary = model.get("boundary", "reflect")
    f = blurred(SHAPE, kernel, boundary)
    result = fe_ddtv.deblur(f, kernel, weight, rtol=1e-5, comm=comm, **model)
    assert_optimal(result, result.u, f, matrix(kernel, SHAPE, boundary), weight, **model)


@pytest.mark.parametrize("case", CASES)
def test_auto_matches_cvxpy(case):
    solve_and_compare(case)


@pytest.mark.parallel([2, 4])
@pytest.mark.parametrize(
    "case", ["zero boundary, isotropic", "bounds", "all uneven", "mild l1", "even, bounds"]
)
def test_ranks_match_cvxpy(case, comm):
    solve_and_compare(case, comm)


@pytest.mark.parametrize("shape", [(40,), (5, 6, 7)])
def test_signals_and_volumes(shape):
    kernel = gaussian(0.7, len(shape))
    f = blurred(shape, kernel)
    options = {"ddtv_precision": "double", "ddtv_flatten": False}  # fewer kernels to compile
    result = fe_ddtv.deblur(f, kernel, 0.005, rtol=1e-5, solver_parameters=options)
    assert_optimal(result, result.u, f, matrix(kernel, shape), 0.005)


def test_colour_in_single_precision():
    f = np.stack([blurred(SHAPE, SKEW, seed=k) / (k + 1) for k in range(3)], -1).astype(np.float32)
    model = {"tv": "isotropic", "channel_axis": -1}
    result = fe_ddtv.deblur(f, SKEW, 0.005, **model)
    assert result.u.dtype == np.float32
    assert_optimal(result, result.u, f.astype(float), matrix(SKEW, SHAPE), 0.005, 1e-4, **model)


def test_an_upper_bound_far_below_the_counts_is_proved():
    f = np.random.default_rng(0).poisson(100, SHAPE) * 1.0
    result = fe_ddtv.deblur(f, SKEW, 0.01, fidelity="poisson", bounds=(0, 0.5))
    assert result.converged and result.iterations < 400
    np.testing.assert_allclose(result.u, 0.5)


@pytest.mark.parametrize("weight", [1e-7, 1e-9])
def test_a_tiny_weight_inverts_the_blur(weight):
    sharp, kernel = picture(SHAPE, sigma=0.1), gaussian(0.5)
    result = fe_ddtv.deblur(ndimage.convolve(sharp, kernel), kernel, weight)
    assert result.converged
    np.testing.assert_allclose(result.u, sharp, atol=1e-4)


def test_a_single_pixel():
    assert fe_ddtv.deblur(np.ones((1, 1)), 2 * SKEW, 0.1).u == pytest.approx(0.5)


def test_kernels_that_fit_the_members_and_the_channels_are_refused():
    with pytest.raises(ValueError, match="for each problem or for each channel"):
        fe_ddtv.deblur(np.ones((3, 8, 8, 3)), np.ones((3, 3, 3)), 0.1, axes=(1, 2), channel_axis=3)


@pytest.mark.parametrize("scale, offset", [(1e-30, 0), (1e30, 0), (1, 1e4)])
def test_the_answer_follows_the_scale_and_offset_of_the_data(scale, offset):
    f = blurred(SHAPE, SKEW)
    plain = fe_ddtv.deblur(f, 2 * SKEW, 0.01, rtol=1e-6)
    result = fe_ddtv.deblur(scale * f + offset, 2 * SKEW, 0.01 * scale, rtol=1e-6)
    assert result.energy == pytest.approx(plain.energy * scale**2, rel=2e-6, abs=0)
    np.testing.assert_allclose((result.u - offset / 2) / scale, plain.u, atol=1e-3)


@pytest.mark.parametrize("value", [0.0, 0.3])
def test_a_constant_image_is_solved_at_once(value):
    result = fe_ddtv.deblur(np.full(SHAPE, value), 3 * gaussian(1))
    assert result.converged and result.iterations == 0
    np.testing.assert_allclose(result.u, value / 3)


@pytest.mark.parametrize(
    "method, outer, fidelity, rtol",
    [
        ("dual_decomposition", None, "l1", 1e-2),
        ("dual_decomposition", "fista", "l2", 1e-4),
        ("primal_dual_substructuring", None, "l2", 1e-4),
        ("chambolle_pock", "fista", "l2", 1e-5),
    ],
)
def test_other_methods_as_the_denoiser(method, outer, fidelity, rtol):
    f, weight = blurred(SHAPE, MILD), {"l2": 0.02, "l1": 0.3}[fidelity]
    options = {"ddtv_type": method, "ddtv_subdomains": (2, 2)}
    options |= {"ddtv_outer": outer} if outer else {}
    result = fe_ddtv.deblur(
        f, MILD, weight, fidelity=fidelity, rtol=rtol, solver_parameters=options
    )
    assert_optimal(result, result.u, f, matrix(MILD, SHAPE), weight, rtol, fidelity=fidelity)


@pytest.mark.parallel([1, 2])
def test_algorithm_4_5_descends_to_the_optimum(comm):
    f = blurred(SHAPE, MILD)
    options = {"ddtv_type": "dual_decomposition", "ddtv_check_every": 1, "ddtv_flatten": False}
    result = fe_ddtv.deblur(f, MILD, 0.02, rtol=1e-5, solver_parameters=options, comm=comm)
    assert_optimal(result, result.u, f, matrix(MILD, SHAPE), 0.02)
    assert np.all(np.diff([record.energy for record in result.history]) <= 1e-12)


def test_a_forward_backward_step_is_a_gradient_step_and_a_denoising():
    f, A = blurred(SHAPE, SKEW, "zero"), matrix(SKEW, SHAPE, "zero")
    options = {"ddtv_type": "dual_decomposition", "ddtv_subdomains": 1, "ddtv_sub_rtol": 1e-12}
    options |= {"ddtv_stop": "none", "ddtv_max_it": 1, "ddtv_flatten": False}
    result = fe_ddtv.deblur(f, SKEW, 0.02, boundary="zero", initial=f, solver_parameters=options)
    g = f - (A.T @ (A @ f.ravel() - f.ravel())).reshape(SHAPE)
    np.testing.assert_allclose(result.u, fe_ddtv.denoise(g, 0.02, rtol=1e-12).u, atol=1e-5)


@pytest.mark.parametrize("wrap", [sparse.coo_matrix, aslinearoperator])
def test_a_users_operator_has_a_gap_too(wrap):
    # The blur is Gaussian on the left and skew on the right, which no kernel can express.
    left = sparse.diags_array((np.indices(SHAPE)[1] < 7).ravel().astype(float))
    A = left @ (matrix(gaussian(1), SHAPE) - matrix(SKEW, SHAPE)) + matrix(SKEW, SHAPE)
    f = (A @ picture(SHAPE, sigma=0.05).ravel()).reshape(SHAPE)
    result = fe_ddtv.deblur(f, wrap(A), 0.005, rtol=1e-5)
    assert_optimal(result, result.u, f, A, 0.005)


@pytest.mark.parallel([1, 2, 4])
@pytest.mark.parametrize("shape", [(9,), (7, 9), (4, 6, 5)])
def test_the_added_flux_inverts_the_divergence(shape, comm):
    domain = GridDomain(shape, 4, (0.5, 2.0, 1.0)[: len(shape)], 2, comm=comm)
    source = np.random.default_rng(0).normal(size=(2, *shape))[(..., *domain.block)].copy()
    source -= domain.means(source)
    flux = domain.space.faces()
    add_flux(domain, source.copy(), flux)
    domain.exchange_faces(flux)
    assert np.abs(domain.space.div(flux) - source)[(..., *domain.owned)].max() < 1e-13


@pytest.mark.parametrize("steps", [0, 20])
@pytest.mark.parametrize("fidelity", [fe_ddtv.L2, fe_ddtv.L1])
def test_any_dual_point_is_made_feasible(fidelity, steps):
    domain, rng, c = GridDomain(SHAPE), np.random.default_rng(0), (UNEVEN * (UNEVEN > 0.8))[None]
    A, f = operator_of(SKEW, "zero"), blurred(SHAPE, SKEW)[None]
    problem = Problem(domain, f, 5.0, fidelity=fidelity, data_weight=c, operator=A)
    model = InverseModel(replace(problem, bounds=(0, np.inf)))
    guess = Dual(c * rng.normal(size=f.shape), -rng.random(f.shape), rng.normal(size=(2, *f.shape)))
    if steps:
        scaling = Scaling(None, model.gram)
        guess = Repair(model, 1e-4)(f * (f > 0.3), guess.q.copy, guess.p.copy, scaling, steps)
    model.dual = guess
    model.certify(f, guess.p)
    q, s, p = model.dual
    divergence = -sum(d.T @ part.ravel() for d, part in zip(differences(SHAPE), p, strict=True))
    residual = matrix(SKEW, SHAPE, "zero").T @ q.ravel() + s.ravel() - divergence
    assert np.abs(residual).max() < 1e-12 < np.abs(q).max()
    assert np.abs(p).max() <= 5 and s.max() <= 0 and not q[c == 0].any()
    assert fidelity is fe_ddtv.L2 or np.all(np.abs(q) <= c)


@pytest.mark.parallel([1, 2])
def test_firedrake_agrees_with_cvxpy():
    from firedrake import Function

    kernel = np.pad(SKEW, ((9, 9), (0, 0)))  # wider than the method's own halo
    image, model = blurred(SHAPE, kernel, "zero"), {"spacing": (2.0, 1.0)}
    f = fe_ddtv.to_function(image, fe_ddtv.PixelMesh(SHAPE, **model))
    u = Function(f.function_space())
    problem = fe_ddtv.TVProblem(fe_ddtv.L2(f, kernel=kernel, boundary="zero"), u)
    automatic = fe_ddtv.deblur(image, kernel, boundary="zero", **model).weight
    solver = fe_ddtv.TVSolver(problem, solver_parameters={"ddtv_rtol": 1e-5})
    for weight in (automatic, 0.01):
        result = solver.solve()
        assert result.weight == weight
        A = matrix(kernel, SHAPE, "zero")
        assert_optimal(result, fe_ddtv.to_array(u), image, A, result.weight, **model)
        problem.weight = 0.01


def test_a_photograph_gets_sharper():
    from skimage import data

    sharp, kernel = data.camera()[100:196, 200:296] / 255, gaussian(1.5)
    f = ndimage.convolve(sharp, kernel) + np.random.default_rng(0).normal(0, 0.005, sharp.shape)
    u = fe_ddtv.deblur(f, kernel, 5e-4, tv="isotropic").u
    assert np.mean((u - sharp) ** 2) < np.mean((f - sharp) ** 2) / 2


def test_an_early_stop_warns_and_its_gap_is_truthful():
    f = blurred(SHAPE, SKEW)
    best = fe_ddtv.deblur(f, SKEW, rtol=1e-7).energy
    for steps in (0, 3, 10):
        with pytest.warns(fe_ddtv.ConvergenceWarning, match="max_it"):
            result = fe_ddtv.deblur(f, SKEW, solver_parameters={"ddtv_max_it": steps})
        assert result.energy * (1 - result.gap) <= best < result.energy


N = np.prod(SHAPE)


@pytest.mark.parametrize(
    "kernel, keywords, message",
    [
        ([[1, -1]], {}, "sums to zero"),
        (np.float32([[0.1, 0.2, -0.3]]), {}, "sums to zero"),
        ([[np.nan, 1]], {}, "NaN"),
        ([1, 2], {}, "kernel has 1 axes, but the image has 2"),
        ("gaussian", {}, "array of real numbers"),
        (np.zeros((0, 3)), {}, "array of real numbers"),
        (SKEW, {"boundary": "nearest"}, "boundary"),
        (SKEW, {"weight": 0}, "positive weight"),
        (np.ones((2, 3, 3)), {"channel_axis": 0}, "kernel has 3 axes"),
        (sparse.eye_array(N), {"boundary": "free"}, "needs a kernel"),
        (SKEW, {"solver_parameters": {"ddtv_outer": "douglas_rachford"}}, "even along each"),
        (SKEW, {"bounds": (1, 0)}, "crossed"),
        (SKEW, {"fidelity": "l1", "solver_parameters": {"ddtv_outer": "fista"}}, "primal_dual can"),
        (
            SKEW,
            {"tv": "isotropic", "solver_parameters": {"ddtv_type": "primal_substructuring"}},
            "Methods that can: auto",
        ),
        (sparse.eye_array(N + 1), {}, "must have"),
        (LinearOperator((N, N), np.cumsum, np.cumsum, dtype=float), {}, "not the adjoint"),
    ],
)
def test_bad_input(kernel, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fe_ddtv.deblur(np.abs(picture(SHAPE)), kernel, **keywords)


@pytest.mark.parallel(2)
def test_every_rank_hears_of_a_bad_kernel(comm):
    for kernel, message in [
        (SKEW * comm.rank, "sums to zero"),
        (np.ones((1, 3 + 30 * comm.rank)), "same kernel"),
        (sparse.eye_array(N), "MPI ranks"),
    ]:
        with pytest.raises(ValueError, match=message):
            fe_ddtv.deblur(picture(SHAPE), kernel, comm=comm)
