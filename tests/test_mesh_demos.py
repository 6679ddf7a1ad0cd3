"""The demos on general meshes, run in this process to save starting Firedrake again."""

import runpy
import sys

import matplotlib
import pytest
from conftest import ROOT


@pytest.fixture
def demo(tmp_path, monkeypatch):
    """Run a demo in an empty folder, check that it draws its picture, and return its variables."""
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        variables = runpy.run_path(str(ROOT / "demos" / f"{name}.py"))
        assert (tmp_path / "output" / f"{name}.png").stat().st_size > 10_000
        return variables

    return run


def test_unstructured_removes_most_of_the_noise(demo):
    found = demo("unstructured", "--refine", 0, "--weight", 0.005)
    assert found["result"].gap <= 1e-4 and found["after"] < 0.4 * found["before"]


def test_inverse_problem_gains_from_tv_and_from_warm_starts(demo):
    from pyadjoint import set_working_tape

    with set_working_tape():
        found = demo("inverse_problem", "--cells", 16, "--weight", 0.003, "--iterations", 20)
    assert found["with_tv"] < 0.3 and found["with_tv"] < 0.5 * found["without"]
    assert found["counts"][-1] < found["counts"][0]
