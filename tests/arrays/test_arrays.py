"""Odd arrays give the answer of their plain copy, and odd processes can ask for it."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import ROOT
from support.files import samples
from support.solving import denoise

import fe_ddtv

IMAGE = samples((13, 18), np.float64)
METHODS = ["auto", "primal_substructuring", "primal_dual_substructuring"]
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def solve(image, weight=0.1, method="auto", **given):
    return denoise(
        method, image, weight, **given, **({} if method == "auto" else {"subdomains": 2})
    )


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("code", ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", *"efdg"])
def test_every_real_type_and_byte_order(code, order):
    dtype = np.dtype(code).newbyteorder(order)
    image = (IMAGE > 0.5 if code == "?" else 100 * IMAGE).astype(dtype)
    white = np.iinfo(dtype).max if code in ("i1", "u1", "i2", "u2") else 1
    plain = image.astype(np.float32 if code == "f" else np.float64) / white
    weight = 0.1 * float(plain.max())
    u = solve(image, weight).u
    assert u.dtype == plain.dtype
    assert np.array_equal(u, solve(plain, weight).u)


def read_only(array, folder):
    array = array.copy()
    array.flags.writeable = False
    return array


def mapped(array, folder):
    np.save(folder / "image.npy", array)
    return np.load(folder / "image.npy", mmap_mode="r")


def unaligned(array, folder):
    records = np.zeros(array.shape, [("pad", "u1"), ("value", array.dtype)])
    records["value"] = array
    return records["value"]


LAYOUTS = {
    "list": lambda array, _: array.tolist(),
    "fortran": lambda array, _: np.asfortranarray(array),
    "reversed": lambda array, _: array[::-1, ::-1].copy()[::-1, ::-1],
    "strided": lambda array, _: array.repeat(3, axis=1)[:, 1::3],
    "nothing masked": lambda array, _: np.ma.array(array),
    "read-only": read_only,
    "mapped": mapped,
    "unaligned": unaligned,
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("weight", [0, 0.1])
def test_every_layout_gives_the_same_answer_and_is_left_alone(tmp_path, layout, weight):
    image = LAYOUTS[layout](IMAGE.copy(), tmp_path)
    u = solve(image, weight).u
    assert np.array_equal(u, solve(IMAGE, weight).u)
    u += 1  # the answer is the caller's own
    assert np.array_equal(image, IMAGE)


@pytest.mark.parametrize("view", [np.s_[:], np.s_[::-1]])
@pytest.mark.parametrize("method", METHODS)
def test_out_may_alias_the_input(method, view):
    image = IMAGE.copy()
    result, expected = solve(image, method=method, out=image[view]), solve(IMAGE, method=method)
    assert np.array_equal(image[view], expected.u)
    assert all(map(np.array_equal, result.p, expected.p, strict=True))


@pytest.mark.parametrize("shape", [(1, 18), (18, 1), (1, 1, 18), (1, 18, 1), (18, 1, 1)])
def test_singleton_axes_change_nothing(shape):
    result, signal = solve(IMAGE[0].reshape(shape)), solve(IMAGE[0])
    assert result.u.shape == shape
    assert np.sum((result.u.ravel() - signal.u) ** 2) <= 8e-4 * signal.energy


@pytest.mark.parametrize("shape", [(1,), (1, 1), (13, 18)])
@pytest.mark.parametrize("value", [0, 0.3, -1e30])
@pytest.mark.parametrize("weight", [0.1, None])
def test_a_constant_image_comes_back(shape, value, weight):
    image = np.full(shape, value, float)
    result = fe_ddtv.denoise(image) if weight is None else solve(image, weight)
    assert np.array_equal(result.u, image)
    assert (result.converged, result.gap, result.energy) == (True, 0, 0)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("method", METHODS)
def test_extreme_scales(method, dtype, scale):
    result = solve((scale * IMAGE).astype(dtype), 0.1 * scale, method)
    best = solve(IMAGE, rtol=1e-9)
    assert result.energy / scale**2 == pytest.approx(best.energy, rel=1.1e-4)
    assert np.sum((result.u.astype(float) / scale - best.u) ** 2) <= 2.2e-4 * best.energy


@pytest.mark.parametrize("method", METHODS)
def test_a_large_offset_costs_no_accuracy(method):
    u = solve(1e6 + IMAGE, method=method, rtol=1e-6).u
    best = solve(IMAGE, rtol=1e-9)
    assert np.sum((u - 1e6 - best.u) ** 2) <= 2.2e-6 * best.energy


@pytest.mark.parametrize("method", METHODS)
def test_weight_zero_gives_the_image(method):
    result = solve(IMAGE, 0, method)
    assert np.array_equal(result.u, IMAGE)
    assert (result.converged, result.gap) == (True, 0)


@pytest.mark.parametrize("weight", [1e3, 1e12, 1e300])
@pytest.mark.parametrize(("dtype", "tv"), [(np.float32, "anisotropic"), (float, "isotropic")])
def test_a_huge_weight_gives_the_mean(dtype, tv, weight):
    result = solve(IMAGE.astype(dtype), weight, tv=tv)
    assert result.converged
    assert np.allclose(result.u, IMAGE.mean(), atol=1e-6)


def test_nan_points_to_inpaint():
    with pytest.raises(ValueError, match="inpaint"):
        solve(np.where(IMAGE < 0.1, np.nan, 1))


def test_threads_do_not_disturb_each_other():
    parameters = {"ddtv_subdomains": (2, 2), "ddtv_threads": 2}
    images = [np.roll(samples((60, 70), np.float64), k) for k in range(12)]

    def answer(image):
        return fe_ddtv.denoise(image, 0.2, solver_parameters=parameters).u

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(answer, images))
    assert all(np.array_equal(u, answer(image)) for u, image in zip(together, images, strict=True))


FORK = """
import multiprocessing, numpy as np, fe_ddtv
def answer(seed):
    image = np.random.default_rng(seed).random((60, 70))
    parameters = {"ddtv_subdomains": (2, 2), "ddtv_threads": 2}
    return fe_ddtv.denoise(image, 0.2, solver_parameters=parameters)
before = answer(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    after = pool.apply_async(answer, [0]).get(100)
assert np.array_equal(before.u, after.u) and np.array_equal(before.p[0], after.p[0])
"""


def test_a_forked_child_solves_and_sends_its_result_back(run):
    run("-c", FORK)


def test_an_install_that_cannot_be_written_to(tmp_path, run):
    # Permissions do not bind root, so each place for a cache is taken by a file.
    package = tmp_path / "site/fe_ddtv"
    shutil.copytree(ROOT / "fe_ddtv", package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder, _, _ in list(os.walk(package)):
        open(os.path.join(folder, "__pycache__"), "x").close()
    (tmp_path / "home").touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "home"))
    script = "import fe_ddtv; print(fe_ddtv.__file__, *fe_ddtv.denoise([0., 1], 0.1, rtol=1e-9).u)"
    where, *u = run("-c", script, env=homes | {"PYTHONPATH": str(package.parent)}).stdout.split()
    assert where.startswith(str(package))
    assert np.allclose(np.array(u, float), [0.1, 0.9], atol=1e-4)


@pytest.mark.filterwarnings("error::UserWarning", "ignore:the matrix subclass")
@pytest.mark.parametrize("kind", [np.array, np.asmatrix, np.ndarray.tolist])
def test_a_dense_operator_does_not_pass_for_a_kernel(kind):
    image = IMAGE[:4, :5]
    for matrix in (np.eye(20), np.eye(10, 20)):
        with pytest.raises(UserWarning, match="operator.*csr_array"):
            fe_ddtv.deblur(image, kind(matrix))
    with pytest.raises(UserWarning, match="operator.*csr_array"):
        fe_ddtv.deblur(np.dstack([image] * 3), kind(np.eye(60)), channel_axis=-1)
    with pytest.raises(ValueError, match="operator.*csr_array"):
        fe_ddtv.deblur(image.ravel(), kind(np.eye(20)))
    with pytest.raises(ValueError, match="kernel has masked values"):
        fe_ddtv.deblur(image, np.ma.masked_equal(np.eye(3), 0))
    larger = kind(np.pad([[1.0]], 10))
    assert np.allclose(fe_ddtv.deblur(image, larger, 1e-4).u, image, atol=1e-3)
