"""Ranks and threads change nothing but the time, and errors reach every rank."""

import numpy as np
import pytest
from reference import assert_certified, picture

import fe_ddtv

METHODS = ["auto", "fista", "chambolle_pock", "primal_substructuring", "primal_dual_substructuring"]


def assert_same(ours, theirs):
    assert ours.iterations == theirs.iterations and ours.converged
    np.testing.assert_allclose(ours.u, theirs.u, atol=1e-10, rtol=0)
    for a, b in zip(ours.p, theirs.p, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10, rtol=0)


@pytest.mark.parallel([2, 3, 4])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("shape", "subdomains", "tv", "rtol"),
    [
        ((37, 29), (4, 3), "anisotropic", 1e-5),
        ((37, 29), (3, 4), "isotropic", 1e-7),
        ((7, 9, 8), (2, 3, 2), "anisotropic", 1e-7),
        ((41,), 5, "anisotropic", 1e-7),
    ],
)
def test_ranks_give_the_same_iterates(comm, method, shape, subdomains, tv, rtol):
    options = {"ddtv_type": method, "ddtv_subdomains": subdomains}
    if "substructuring" in method and tv == "isotropic":
        tv, rtol = ("anisotropic", rtol) if method == "primal_substructuring" else (tv, 1e-4)
    f = picture(shape)
    ours, theirs = (
        fe_ddtv.denoise(f, 0.1, tv=tv, rtol=rtol, solver_parameters=options, comm=ranks)
        for ranks in (comm, None)
    )
    assert_same(ours, theirs)
    assert_certified(ours, f, 0.1, tv)


@pytest.mark.parametrize("method", METHODS)
def test_threads_give_the_same_iterates(method):
    f, options = picture((500, 411)), {"ddtv_type": method, "ddtv_subdomains": (3, 2)}
    assert_same(
        *(
            fe_ddtv.denoise(f, 0.1, rtol=1e-3, solver_parameters=options | {"ddtv_threads": n})
            for n in (1, 2)
        )
    )


@pytest.mark.parallel([2, 4])
def test_a_rank_reads_and_writes_only_its_own_block(comm):
    f = picture((37, 29))

    class Watched:
        shape, dtype, touched = f.shape, f.dtype, np.zeros(f.shape, int)

        def __getitem__(self, box):
            self.touched[box] += 1
            return f[box]

    out = np.full(f.shape, np.nan)
    result = fe_ddtv.denoise(Watched(), 0.1, comm=comm, out=out)
    assert (comm.allreduce(Watched.touched) == 1).all()
    assert np.array_equal(np.isfinite(out), Watched.touched == 1)
    np.testing.assert_allclose(out[result.box], fe_ddtv.denoise(f, 0.1).u[result.box], atol=1e-10)


def poisoned(value):
    f = picture((8, 8))
    f[-1, -1] = value
    return f


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("image", "keywords", "message"),
    [
        (poisoned(np.nan), {}, "NaN or infinity"),
        (poisoned(-np.inf), {}, "NaN or infinity"),
        (np.zeros((0, 3)), {}, "empty"),
        (np.zeros((2, 2, 2, 2)), {}, "1, 2 or 3 axes"),
        (poisoned(0), {"weight": -1}, "weight .* negative"),
        (poisoned(0), {"tv": "isotropc"}, "did you mean 'isotropic'"),
        (poisoned(0), {"spacing": (1, 0)}, "spacing must be positive"),
        (poisoned(0), {"out": np.zeros((8, 7))}, "out has shape"),
        (poisoned(0), {"solver_parameters": {"ddtv_subdomains": (9, 1)}}, "more subdomains"),
        (poisoned(0), {"solver_parameters": {"ddtv_subdomains": 65}}, "more subdomains"),
        (poisoned(0), {"solver_parameters": {"ddtv_type": "fistaa"}}, "unknown ddtv_type"),
        (
            poisoned(0),
            {"tv": "isotropic", "solver_parameters": {"ddtv_type": "primal_substructuring"}},
            "Methods that can: auto",
        ),
    ],
)
def test_bad_input_is_named_on_every_rank(comm, image, keywords, message):
    with pytest.raises(ValueError, match=message):
        fe_ddtv.denoise(image, comm=comm, **{"weight": 0.1, **keywords})


def options(**given):
    return {"solver_parameters": {f"ddtv_{key}": value for key, value in given.items()}}


@pytest.mark.parallel([2, 3])
def test_arguments_that_differ_between_ranks_are_named_on_all(comm):
    f = picture((8, 8))
    for call, name, usual, odd in [
        (fe_ddtv.denoise, "weight", 0.1, np.nextafter(0.1, 1)),
        (fe_ddtv.denoise, "weight", 0.1, f**2),
        (fe_ddtv.denoise, "sigma", None, 0.1),
        (fe_ddtv.denoise, "smoothing", 0, 0.1),
        (fe_ddtv.denoise, "data_weight", 2, -2),
        (fe_ddtv.denoise, "bounds", (0, 1), (0, None)),
        (fe_ddtv.denoise, "tv", "anisotropic", "isotropic"),
        (fe_ddtv.denoise, "fidelity", fe_ddtv.L2, fe_ddtv.L1),
        (fe_ddtv.denoise, "spacing", 1, (1, 2)),
        (fe_ddtv.denoise, "rtol", None, 1e-2),
        (fe_ddtv.denoise, "initial", None, f),
        (fe_ddtv.denoise, "out", None, f.copy()),
        (fe_ddtv.denoise, "image", f, f[1:]),
        (fe_ddtv.inpaint, "missing", None, f > 0.9),
        (fe_ddtv.segment, "means", (0, 1), np.array([0, 0.9])),
        (fe_ddtv.deblur, "boundary", "zero", "reflect"),
        (fe_ddtv.deblur, "kernel", np.ones((3, 3)), np.ones((5, 5))),
    ]:
        given = {"image": f} | ({"kernel": np.ones((3, 3))} if call is fe_ddtv.deblur else {})
        with pytest.raises(ValueError, match=rf"the same (ddtv_)?{name}, .* rank 1 has"):
            call(**given | {name: odd if comm.rank == 1 else usual}, comm=comm)
    for name, odd in [("max_it", 3), ("type", "fista"), ("tao_max_it", 3), ("stop", bool)]:
        with pytest.raises(ValueError, match=f"the same ddtv_{name},"):
            fe_ddtv.denoise(f, 0.1, comm=comm, **options(**{name: odd} if comm.rank else {}))


@pytest.mark.parallel(2)
def test_ranks_may_differ_in_spelling_and_in_what_is_their_own(comm):
    f = picture((8, 8))
    mine = [
        {"weight": 0.25, "spacing": 1, **options(max_it=999, monitor=lambda record: None)},
        {"weight": np.float32(0.25), "spacing": [1.0, 1.0], **options(max_it="999", threads=2)},
    ]
    assert_certified(fe_ddtv.denoise(f, comm=comm, **mine[comm.rank]), f, 0.25)


@pytest.mark.parallel(2)
def test_a_jump_matrix_that_is_dropped_is_freed(comm):
    from petsc4py import PETSc

    B = fe_ddtv.JumpOperator(fe_ddtv.GridDomain((7, 9), (2, 3), comm=comm))
    # A Mat holds a reference to what is composed with it for as long as it lives.
    witness = PETSc.Vec().createSeq(1, comm=PETSc.COMM_SELF)
    for sweep in (lambda: B.mat().destroy(), lambda: PETSc.garbage_cleanup(comm)):
        B.mat().compose("witness", witness)
        assert witness.getRefCount() == 2
        sweep()
        assert witness.getRefCount() == 1


@pytest.mark.parallel(3)
@pytest.mark.parametrize(("subdomains", "message"), [(2, "more ranks"), ((2, 2), "3 ranks cannot")])
def test_ranks_that_do_not_fit_the_subdomains(comm, subdomains, message):
    with pytest.raises(ValueError, match=message):
        fe_ddtv.denoise(
            poisoned(0), 0.1, comm=comm, solver_parameters={"ddtv_subdomains": subdomains}
        )


@pytest.mark.parallel([1, 2, 4])
def test_jump_operator(comm):
    domain = fe_ddtv.GridDomain((7, 9), (2, 3), channels=2, comm=comm)
    B, rng = fe_ddtv.JumpOperator(domain), np.random.default_rng(comm.rank)
    owned, total = B.interface.owned, domain.layout.sum
    assert total(owned.sum()) == 9 + 2 * 7

    p = domain.space.faces(values=rng.normal(size=domain.space.face_shape))
    domain.exchange_faces(p)
    assert not B(B.tear(p)).any()

    torn = [rng.normal(size=s.space.face_shape) for s in B.subdomains]
    jump = B(torn)
    pairs = zip(torn, B.adjoint(jump), strict=True)
    assert total(sum(np.vdot(a, b) for a, b in pairs)) == pytest.approx(
        total((jump[owned] ** 2).sum())
    )
    np.testing.assert_allclose(B(B.adjoint(jump)), 2 * jump)

    matrix = B.mat()
    x, y = matrix.createVecs()
    x.array = np.concatenate([part.ravel() for part in torn])
    matrix.mult(x, y)
    np.testing.assert_allclose(y.array, jump[owned].ravel())


@pytest.mark.parallel([1, 2, 3, 4])
def test_the_dmda_of_the_pixels_owns_the_same_box(comm):
    domain = fe_ddtv.GridDomain((13, 21), (3, 4), comm=comm)
    assert domain.create_dm().getRanges()[::-1] == tuple((s.start, s.stop) for s in domain.box)


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize(("shape", "subdomains"), [((150, 203), (3, 2)), ((35, 33, 51), (2, 1, 3))])
def test_the_coarse_start_is_the_same_on_any_ranks(comm, shape, subdomains):
    f, options = picture(shape), {"ddtv_subdomains": subdomains}
    assert_same(*(fe_ddtv.denoise(f, 0.1, solver_parameters=options, comm=c) for c in (comm, None)))
