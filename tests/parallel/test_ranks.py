"""A rank reads only its own block, and errors reach every rank."""

from contextlib import nullcontext

import numpy as np
import pytest
from support.grids import assert_certified, picture

import fe_ddtv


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
        (np.zeros((2, 2, 2, 2, 2)), {}, "axes"),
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


@pytest.mark.parallel([2, 4])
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


@pytest.mark.parallel(4)
@pytest.mark.parametrize(("subdomains", "message"), [(2, "more ranks"), ((2, 2), "3 ranks cannot")])
def test_ranks_that_do_not_fit_the_subdomains(three, subdomains, message):
    with pytest.raises(ValueError, match=message) if three.size == 3 else nullcontext():
        fe_ddtv.denoise(poisoned(0), 0.1, comm=three, **options(subdomains=subdomains))
