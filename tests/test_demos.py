"""Every demo, on a small problem, and in this process to save starting Firedrake again."""

import re
import runpy
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import ROOT

import fe_ddtv


@pytest.fixture
def demo(tmp_path, monkeypatch):
    """Run a demo in an empty folder, check that it draws its picture, and return its variables."""
    import firedrake  # noqa: F401  (PETSc keeps the command line that it starts with)

    plt.switch_backend("agg")
    monkeypatch.chdir(tmp_path)

    def run(name, arguments="", draws=True):
        monkeypatch.setattr(sys, "argv", [name, *arguments.split()])
        with warnings.catch_warnings():
            variables = runpy.run_path(str(ROOT / "demos" / f"{name}.py"), run_name="__main__")
        plt.close("all")
        assert not draws or plt.imread(f"output/{name}.png").std() > 0.05
        return variables

    return run


def test_every_demo_has_a_test_and_a_place_in_the_manual():
    demos = {path.stem for path in ROOT.glob("demos/*.py")}
    assert demos == set(re.findall(r' = demo\("(\w+)"', Path(__file__).read_text("utf-8")))
    assert demos == set(
        re.findall(r"demos/(\w+)\.py>", (ROOT / "docs/demos.md").read_text("utf-8"))
    )


def test_photograph_gains_eight_decibels(demo):
    found = demo("photograph")
    assert found["result"].gap <= 1e-4 and found["after"] > found["before"] + 8


def test_denoising_finds_the_solvers_gap_with_ufl(demo):
    found = demo("denoising", "--size 48")
    assert 1 - found["dual"] / found["energy"] == pytest.approx(found["result"].gap, rel=1e-4)
    assert found["result"].gap <= 1e-4 and found["after"] > found["before"] + 6


def test_substructuring_draws_the_true_fluxes_and_multipliers(demo):
    found = demo("substructuring", "--size 22")
    assert len(found["fluxes"]) == (3 + 3) * 22 and found["stray"] < 1e-3
    # Across a jump the flux is at its bound, and points uphill.
    rise = np.diff(found["sides"], axis=0).ravel()
    jumps = np.abs(rise) > 0.01
    assert jumps.sum() > 5
    assert found["fluxes"].ravel()[jumps] == pytest.approx(0.1 * np.sign(rise[jumps]), abs=1e-4)


def test_compare_methods_brackets_one_minimum(demo):
    found = demo("compare_methods", "--size 24 --subdomains 2,2 --rtol 1e-4")
    results = found["results"]
    assert max((1 - r.gap) * r.energy for r in results.values()) <= results["auto"].energy
    assert results.pop("primal_schwarz").reason == "stalled"
    assert len(results) == 6 and max(r.gap for r in results.values()) <= 1e-4
    assert all(r.iterations > 1 for r in results.values())


def test_restoration_repairs_all_three(demo):
    found = demo("restoration", "--size 48 --streak 5")
    holed, filled, blurred, sharp = found["psnr"]
    assert filled > holed + 12 and sharp > blurred + 5
    assert found["wrong"][1] < 0.5 * found["wrong"][0]


def test_volume_writes_what_paraview_can_read(demo):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    found = demo("volume", "--size 20 --slices 10 --weight 0.015")
    assert found["after"] < 0.4 * found["before"]
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(
        "output/" + re.search('file="(.*?)"', Path("output/volume.pvd").read_text("utf-8"))[1]
    )
    reader.Update()
    grid = reader.GetOutput()
    assert grid.GetNumberOfCells() == 20 * 20 * 10 and grid.GetBounds() == pytest.approx((0, 1) * 3)
    written = vtk_to_numpy(grid.GetPointData().GetArray("restored"))
    assert written.std() == pytest.approx(found["restored"].std())


def test_unstructured_removes_most_of_the_noise(demo):
    found = demo("unstructured", "--refine 0 --weight 0.005")
    assert found["result"].gap <= 1e-4 and found["after"] < 0.4 * found["before"]


def test_inverse_problem_finds_the_inclusions(demo):
    found = demo("inverse_problem", "--cells 16 --weight 0.003")
    assert max(found["errors"].values()) < 0.4
    assert all(result.reason == "residual" for result in found["results"].values())


def test_learn_weight_beats_its_neighbours(demo, tape):
    found = demo("learn_weight", "--size 32")
    errors = [
        np.square(
            fe_ddtv.denoise(found["noisy"], found["weight"] * factor).u - found["picture"]
        ).sum()
        for factor in (1, 0.85, 1.15)
    ]
    assert np.argmin(errors) == 0


def test_tomography_beats_back_projection(demo):
    found = demo("tomography", "--size 48 --views 12 --weight 0.05")
    assert found["result"].gap <= 1e-4 and found["psnr"][1] > found["psnr"][0] + 8


def test_mri_beats_zero_filling(demo):
    found = demo("mri", "--size 64")
    assert found["psnr"][1] > found["psnr"][0] + 3


def test_deconvolution_beats_richardson_lucy(demo):
    data, richardson_lucy, ours = demo("deconvolution", "--size 40")["psnr"]
    assert ours > richardson_lucy > data


def test_new_fidelity_beats_l1(demo):
    found = demo("new_fidelity", "--size 48")
    assert found["result"].gap <= 1e-4 and found["psnr"]["Quantile"] > found["psnr"]["L1"] + 4


def test_new_method_converges(demo):
    found = demo("new_method", draws=False)
    assert found["result"].gap <= 1e-4
