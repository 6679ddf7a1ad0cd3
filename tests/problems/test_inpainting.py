"""Inpainting without a weight keeps the known values."""

import numpy as np
import pytest
from PIL import Image
from skimage import data
from support.grids import minimum
from support.models import Statement

import fe_ddtv
from fe_ddtv.cli import main

IMAGE = data.camera()[124:164, 194:242]
MISSING = np.pad(np.ones((8, 8), bool), [(16, 16), (20, 20)])
MISSING |= np.random.default_rng(0).random(IMAGE.shape) < 0.4
F = IMAGE / 255
STACK = np.stack([F, F[::-1], 1e3 * F[:, ::-1]])

CASES = {
    "float64": (F, {}),
    "float32 with an offset": (np.float32(IMAGE + 1e4), {}),
    "16 bits": (IMAGE.astype("u2") * 251, {}),
    "isotropic": (F, {"tv": "isotropic"}),
    "l1": (F, {"fidelity": "l1"}),
    "poisson": (IMAGE // 60.0, {"fidelity": "poisson"}),
    "colour": (STACK.clip(0, 1), {"channel_axis": 0, "tv": "isotropic"}),
    "volume": (STACK.clip(0, 1), {"spacing": (3e-6, 1e-6, 1e-6)}),
    "batch": (STACK, {"axes": (1, 2)}),
    "data weight": (F, {"data_weight": 1e-8}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_known_values_come_back_and_the_weight_repeats_the_solve(name):
    image, keywords = CASES[name]
    missing = np.broadcast_to(MISSING, image.shape)
    result = fe_ddtv.inpaint(image, missing, **keywords)
    expected = image / 65535 if image.dtype == "u2" else image
    assert result.converged
    assert np.array_equal(result.u[~missing], expected[~missing])
    assert np.array_equal(fe_ddtv.inpaint(image, missing, result.weight, **keywords).u, result.u)


@pytest.mark.parametrize("tv", ["anisotropic", "isotropic"])
def test_the_gap_is_true_for_the_least_variation_through_the_known_values(tv):
    image = F[:20, :20]
    missing = MISSING[:20, :20]
    result = fe_ddtv.inpaint(image, missing, tv=tv)
    statement = Statement({"image": image, "missing": missing, "weight": 1.0, "tv": tv})
    known = np.flatnonzero(~missing)
    least = minimum(statement.total, [statement.u[0, known] == image.flat[known]])
    variation = statement.energy(result.u)
    assert result.energy / result.weight == pytest.approx(variation, rel=1e-9)
    assert variation * (1 - result.gap) <= least * (1 + 1e-8) <= variation * (1 + 2e-8)


def test_a_given_weight_smooths_the_known_values():
    assert np.abs(fe_ddtv.inpaint(F, MISSING, 0.01).u - F)[~MISSING].max() > 0.01


@pytest.mark.parametrize("least", [0, 0.4], ids=["photograph", "with black regions"])
def test_scattered_values_take_hardly_more_steps_than_with_a_weight(least):
    image = data.chelsea()[80:208, 160:288].mean(axis=2).clip(255 * least) / 255
    missing = np.random.default_rng(0).random(image.shape) < 0.8
    smoothed = fe_ddtv.inpaint(image, missing, 0.01 * np.ptp(image))
    assert fe_ddtv.inpaint(image, missing).iterations <= 1.3 * smoothed.iterations


def test_the_command_keeps_the_known_pixels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(IMAGE).save("in.png")
    Image.fromarray(MISSING).save("mask.png")
    assert main(["inpaint", "in.png", "out.png", "--mask", "mask.png"]) == 0
    assert np.array_equal(np.asarray(Image.open("out.png"))[~MISSING], IMAGE[~MISSING])


@pytest.mark.parallel([2, 4])
def test_inpainting_is_the_same_on_any_number_of_ranks(comm):
    one, many = (fe_ddtv.inpaint(F, MISSING, comm=c) for c in (None, comm))
    assert one.iterations == many.iterations
    assert np.array_equal(many.u[~MISSING], F[~MISSING])
    assert many.u == pytest.approx(one.u, abs=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("family, degree", [("DG", 0), ("CG", 1)])
def test_a_function_keeps_its_known_values(family, degree):
    import firedrake as fd

    mesh = fd.UnitSquareMesh(12, 12)
    V = fd.FunctionSpace(mesh, family, degree)
    x, y = fd.SpatialCoordinate(mesh)
    f = fd.Function(V).interpolate(fd.sin(5 * x) * y)
    missing = fd.Function(V).interpolate(fd.conditional(abs(x - 0.5) + abs(y - 0.5) < 0.3, 1, 0))
    u = fd.Function(V)
    problem = fe_ddtv.TVProblem(fe_ddtv.L2(f, missing=missing), u)
    assert fe_ddtv.TVSolver(problem).solve().converged
    known = missing.dat.data_ro == 0
    assert np.array_equal(u.dat.data_ro[known], f.dat.data_ro[known])
