"""Complex values, four axes, weights per face, batches, and starting from a result."""

import pickle

import numpy as np
import pytest
from skimage import restoration
from support.grids import picture
from support.operators import assert_optimal
from support.solving import TVS, denoise

import fe_ddtv
from fe_ddtv.compat import denoise_tv_chambolle

F = picture((11, 13))
Z = F * np.exp(2j * picture(F.shape, 1))
RNG = np.random.default_rng(0)


def per_face(shape, axes=None):
    sizes = (np.add(shape, np.arange(len(shape)) == a) for a in axes or range(len(shape)))
    return tuple(RNG.uniform(0, 0.2, size) for size in sizes)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["auto", "fista"])
@pytest.mark.parametrize(
    "f, weight, model",
    [
        (Z, 0.1, {"spacing": (2, 1)}),
        (Z, 0.1, {"tv": "isotropic"}),
        (Z[0], 0.1, {}),
        (Z, per_face(Z.shape), {}),
        (F, per_face(F.shape), {}),
        (picture((4, 5, 3, 6)), 0.05, {"spacing": (1, 2, 0.5, 1.5)}),
        (picture((4, 5, 3, 6)), 0.1, {"tv": "isotropic"}),
        (picture((4, 3, 4, 5)) * 1j + picture((4, 3, 4, 5), 1), per_face((4, 3, 4, 5)), {}),
    ],
)
def test_reaches_the_conic_solvers_energy(f, weight, model, method, comm):
    result = denoise(method, f, weight, rtol=1e-6, comm=comm, **model)
    assert_optimal(result, f, None, weight, **model)
    spacing = model.get("spacing", [1] * f.ndim)
    divergence = sum(np.diff(p, axis=a) / spacing[a] for a, p in enumerate(result.p))
    np.testing.assert_allclose(result.u, f + divergence, atol=3e-3)


@pytest.mark.parametrize("tv", TVS)
@pytest.mark.parametrize("weight", [0.1, None])
def test_the_answer_turns_with_the_phase(tv, weight):
    z = np.stack([picture((60, 70)) + 1j * picture((60, 70), 1), 1j * picture((60, 70), 2)], 2)
    turn, how = np.exp(0.7j), {"tv": tv, "channel_axis": 2, "rtol": 1e-7}
    one, other = (
        pickle.loads(pickle.dumps(fe_ddtv.denoise(x, weight, **how))) for x in (z, turn * z)
    )
    assert np.abs(other.u - turn * one.u).max() < (1e-3 if weight else 0.03)
    assert fe_ddtv.denoise(z.astype("c8"), 0.1, channel_axis=2).u.dtype == np.complex64


def test_complex_holes_and_blurs():
    holes = RNG.random(Z.shape) < 0.4
    result = fe_ddtv.inpaint(np.where(holes, np.nan, Z), weight=0.05, rtol=1e-6)
    assert_optimal(result, Z, None, 0.05, data_weight=1.0 * ~holes)
    assert_optimal(fe_ddtv.deblur(Z, [[0.5]], 0.05, rtol=1e-6), Z, np.eye(Z.size) / 2, 0.05)


STACK = (
    np.array([picture((6, 10, 12), seed) for seed in range(5)])
    * np.geomspace(0.03, 30, 6)[:, None, None]
)
STACK[2, 3] = 0.1


def assert_each(result, call, image, axes, rtol=1e-6, **given):
    """Each problem's energy is within the gap of that of a tight solve of its own."""
    others = [a for a in range(image.ndim) if a not in (*axes, given.get("channel_axis"))]
    options, total = {"ddtv_max_it": 0, "ddtv_stop": "none", "ddtv_flatten": False}, 0
    for at in np.ndindex(*(image.shape[a] for a in others)):
        f, u = (np.moveaxis(x, others, range(len(at)))[at] for x in (image, result.u))
        more = given | ({"channel_axis": -1} if "channel_axis" in given else {})
        best = call(f, weight=result.weight, rtol=rtol / 100, **more).energy
        energy = call(
            f,
            weight=result.weight,
            initial=u,
            solver_parameters=options | {"ddtv_type": "chambolle_pock"},
            **more,
        ).energy
        assert energy * (1 - result.gap) <= best * (1 + 1e-12)
        total += energy
    assert result.converged and result.gap <= rtol and result.energy == pytest.approx(total)


@pytest.mark.parametrize(
    "axes, given",
    [
        ((2, 3), {}),
        ((0, 2), {"tv": "isotropic", "spacing": (2, 0.5)}),
        ((3,), {"spacing": 0.5}),
        ((0, 2, 3), {"bounds": (0, 5), "spacing": (1, 1, 1)}),
        ((0, 2), {"channel_axis": 3, "tv": "isotropic"}),
        ((2, 3), {"fidelity": "l1"}),
    ],
)
def test_each_problem_of_a_batch_meets_the_gap(axes, given):
    image = STACK[:3, 2:, :4] if len(axes) == 1 else STACK[:3]
    result = fe_ddtv.denoise(image, 0.1, axes=axes, rtol=1e-6, **given)
    assert_each(result, fe_ddtv.denoise, image, axes, **given)
    assert [p.shape for p in result.p] == [
        tuple(np.add(image.shape, np.arange(4) == a)) for a in axes
    ]
    again = fe_ddtv.denoise(image, 0.1, axes=axes, rtol=4e-6, initial=result, **given)
    assert again.iterations == 0


@pytest.mark.parallel([1, 2, 4])
@pytest.mark.parametrize("count", [1, 5])
def test_a_batch_on_ranks_with_fields_and_other_models(comm, count):
    image, how = (
        STACK[:count, 3:5] / 4 + 0.01 * picture((10, 12)),
        {"axes": (2, 3), "rtol": 1e-7, "comm": comm},
    )
    weight, holes = (
        per_face(image.shape, (2, 3)),
        np.random.default_rng(0).random(image.shape) < 0.3,
    )
    weight = comm.bcast(weight)
    calls = {
        fe_ddtv.denoise: lambda k: {"weight": tuple(w[k] for w in weight)},
        fe_ddtv.inpaint: lambda k: {"weight": 0.05, "missing": holes[k]},
        fe_ddtv.deblur: lambda k: {"weight": 0.05, "kernel": [[0.7, 0.3]]},
        fe_ddtv.segment: lambda k: {"weight": 0.01, "data_weight": 1 + holes[0, 0]},
    }
    for call, given in calls.items():
        result = call(image, **given(...), **how)
        alone = [call(image[k], **given(k), rtol=1e-7) for k in np.ndindex(count, 2)]
        assert result.energy == pytest.approx(sum(one.energy for one in alone), rel=1e-6)
    assert np.array_equal(result.mask[-1, 1], alone[-1].mask)
    assert result.means[-1, 1] == pytest.approx(alone[-1].means)
    out = np.zeros(image.shape)
    box = fe_ddtv.denoise(image, 0.1, out=out, **how).box
    np.testing.assert_allclose(out[box], fe_ddtv.denoise(image, 0.1, **how).u[box], atol=1e-3)


@pytest.mark.parametrize("shape, axes", [((40, 64, 48), (1, 2)), ((300, 400), 1)])
def test_a_batch_chooses_one_weight_on_any_number_of_threads(shape, axes):
    clean = np.array([picture(shape[1:], sigma=0)] * shape[0])
    f = clean + RNG.normal(0, 0.1, shape)
    one, two = (denoise("auto", f, None, axes=axes, threads=n) for n in (1, 2))
    assert np.array_equal(one.u, two.u) and one.noise.sigma == pytest.approx(0.1, rel=0.1)
    assert np.std(one.u - clean) < 0.03


def test_weights_per_face_may_have_the_channels_of_p():
    f, weight = picture((3, 8, 9)), per_face((3, 8, 9), (1, 2))
    result = fe_ddtv.denoise(f, weight, channel_axis=0, rtol=1e-7)
    alone = fe_ddtv.denoise(f[2], tuple(w[2] for w in weight), rtol=1e-7)
    np.testing.assert_allclose(result.u[2], alone.u, atol=1e-3)


def test_an_unfinished_batch_warns_once():
    with pytest.warns(fe_ddtv.ConvergenceWarning) as caught:
        assert not denoise("fista", STACK, 0.1, axes=(2, 3), max_it=2).converged
    assert len(caught) == 1


@pytest.mark.parametrize("tv", TVS)
def test_a_start_is_never_slower_than_none(tv):
    f = picture((200, 200))
    earlier = fe_ddtv.denoise(f, 0.1, tv=tv)
    for image, weight, most in [(f, 0.1, 0), (f * 1.002, 0.1, 0.7), (f.T, 0.1, 1), (f, 0.3, 1)]:
        cold = fe_ddtv.denoise(image, weight, tv=tv).iterations
        assert fe_ddtv.denoise(image, weight, tv=tv, initial=earlier).iterations <= most * cold
        assert fe_ddtv.denoise(image, weight, tv=tv, initial=earlier.u).iterations <= cold


@pytest.mark.parametrize("shape", [(4, 5, 3, 6), (3, 4, 2, 3, 4)])
def test_compat_takes_any_number_of_axes(shape):
    theirs = restoration.denoise_tv_chambolle(picture(shape), 0.08, 0, 3000)
    np.testing.assert_allclose(
        denoise_tv_chambolle(picture(shape), 0.08, 1e-6, 3000), theirs, atol=1e-3
    )


@pytest.mark.parametrize(
    "f, keywords, message",
    [
        (Z, {"bounds": (0, 1)}, "no bounds"),
        (Z, {"fidelity": "l1"}, "complex values take"),
        (Z, {"out": F.copy()}, "must hold complex"),
        (Z, {"smoothing": 0.1}, "isotropic"),
        (Z, {"method": "dual_schwarz"}, "complex values.*Methods that can: auto"),
        (STACK, {"method": "primal_substructuring"}, "four axes.*Methods that can: auto"),
        (STACK[None], {}, "1 to 4 axes"),
        (F, {"weight": per_face(F.shape), "tv": "isotropic"}, "needs tv"),
        (F, {"weight": (F, F)}, "one longer"),
        (F, {"weight": tuple(-w for w in per_face(F.shape))}, "not negative"),
        (F, {"axes": (0, 0)}, "different axes"),
        (F, {"axes": 1, "channel_axis": -1}, "without the channel_axis"),
        (F, {"axes": 2}, "has 2 axes"),
        (STACK, {"axes": 3, "data_weight": F}, "data_weight has shape"),
    ],
)
def test_bad_input(f, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        denoise(f=f, **keywords)
