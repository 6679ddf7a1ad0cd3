"""Measured kernels, and weights that are chosen by trial."""

import json

import numpy as np
import pytest
import tifffile
from matplotlib.figure import Figure
from scipy import ndimage

import fe_ddtv
from fe_ddtv.cli.console import Console

SCENE = np.full((32, 32), 100.0)
SCENE[6:14, 6:14] = 1000
SCENE[20:23, 5:27] = 600


def gaussian(sigma, shift=0, radius=12):
    y, x = np.ogrid[-radius : radius + 1, -radius : radius + 1]
    values = np.exp(-((y - shift) ** 2 + x**2) / (2 * sigma**2))
    return values / values.sum()


def blurred(sigma, seed=0):
    return np.random.default_rng(seed).normal(ndimage.convolve(SCENE, gaussian(sigma)), 3)


def save(path, values, step=0.1, axes="YX"):
    metadata = {"unit": "um", "axes": axes}
    resolution = (1 / step, 1 / step)
    tifffile.imwrite(
        path, np.float32(values), imagej=True, resolution=resolution, metadata=metadata
    )


def distance(values):
    return np.sqrt(np.mean((values - SCENE) ** 2))


def test_the_flags_that_the_warnings_name_repair_a_measured_psf(shell):
    save("in.tif", blurred(1.5))
    bead = np.random.default_rng(1).poisson(100 + 1e6 * gaussian(3, 7, radius=24))
    save("psf.tif", bead, 0.05)
    line = "deblur in.tif out.tif --kernel psf.tif --weight 0.3 --rtol 1e-2 --overwrite"
    words = shell(line).err.split()
    assert distance(tifffile.imread("out.tif")) > distance(blurred(1.5))
    flags = " ".join(word for word in words if word.startswith("--"))
    assert flags == "--subtract-kernel-offset --centre-kernel"
    # A switch must not swallow the file after it.
    said = shell(line.replace("in.tif", f"{flags} in.tif")).err
    assert (said.count("\n"), "resampled" in said) == (1, True)
    assert distance(tifffile.imread("out.tif")) < 20


def test_a_scale_for_a_kernel_without_sizes(shell):
    np.save("in.npy", blurred(1.5))
    np.save("psf.npy", gaussian(3))
    line = "deblur in.npy out.npy --weight 0.3 --rtol 1e-2 --kernel-scale 0.5 0.5 --kernel"
    assert "not for box:3" in shell(f"{line} box:3", 2).err
    assert shell(f"{line} psf.npy").err == ""
    assert distance(np.load("out.npy")) < 20


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_psf_for_each_channel_of_each_plane_of_each_frame(run, tmp_path, ranks):
    plane = np.stack([blurred(1), blurred(1.6)])
    save(tmp_path / "in.tif", np.broadcast_to(plane, (2, 2, 2, 32, 32)), axes="TZCYX")
    save(tmp_path / "psf.tif", np.stack([5 * gaussian(2), gaussian(3.2)]), 0.05, "CYX")
    line = "-m fe_ddtv deblur in.tif out.tif --kernel psf.tif --weight 0.3 --rtol 1e-2"
    assert run(*line.split(), ranks=ranks).stderr.count("resampled") == 1
    assert max(map(distance, tifffile.imread(tmp_path / "out.tif").reshape(-1, 32, 32))) < 25


def test_channels_that_do_not_match_end_all_ranks(run, tmp_path):
    save(tmp_path / "in.tif", np.ones((3, 8, 8)), axes="CYX")
    save(tmp_path / "psf.tif", np.ones((2, 3, 3)), axes="CYX")
    line = "-m fe_ddtv deblur in.tif out.tif --kernel psf.tif"
    done = run(*line.split(), ranks=2, check=False)
    assert done.returncode == 2
    assert done.stderr.count("has 2 channels, but the image has 3") == 1


def test_a_free_boundary(shell):
    streak = np.eye(5) / 5
    image = ndimage.convolve(SCENE, streak)[8:, 8:]
    np.save("in.npy", image)
    np.save("psf.npy", streak)
    shell("deblur in.npy out.npy --kernel psf.npy --weight 1 --boundary free")
    assert np.allclose(np.load("out.npy"), fe_ddtv.deblur(image, streak, 1, boundary="free").u)


@pytest.mark.parametrize(
    ("command", "fidelity", "flags"),
    [("deblur", "l2", ""), ("deblur", "poisson", "--weight auto"), ("denoise", "poisson", "")],
)
def test_a_frame_with_objects_chooses_the_weight_for_all(shell, command, fidelity, flags):
    kernel = gaussian(1, radius=3)
    scenes = [np.full_like(SCENE, 10), np.full_like(SCENE, 10), SCENE / 10]
    movie = np.random.default_rng(0).poisson(ndimage.convolve(scenes, kernel[None])).astype(float)
    np.save("in.npy", movie)
    np.save("psf.npy", kernel)
    keywords = {"fidelity": fidelity, "rtol": 1e-3}
    if command == "deblur":
        keywords["kernel"] = np.load("psf.npy") / kernel.sum()
        flags += " --kernel psf.npy"
    line = f"{command} in.npy out.npy --axes 1,2 --fidelity {fidelity} --rtol 1e-3 --json {flags}"
    facts = json.loads(shell(line).out)
    solve = getattr(fe_ddtv, command)
    chosen = solve(movie[2], **keywords)
    assert facts["weight"] == pytest.approx(chosen.weight)
    assert facts["trials"] == [pytest.approx(trial._asdict()) for trial in chosen.trials]
    assert np.allclose(np.load("out.npy")[0], solve(movie[0], weight=chosen.weight, **keywords).u)


def test_the_line_and_the_plot_show_the_trials(shell, monkeypatch):
    figures = []
    savefig = Figure.savefig

    def recorded(figure, *arguments, **keywords):
        figures.append(figure)
        savefig(figure, *arguments, **keywords)

    monkeypatch.setattr(Figure, "savefig", recorded)
    np.save("in.npy", blurred(1))
    line = "denoise in.npy out.npy --plot p.png --overwrite"
    printed = shell(line).out
    result = fe_ddtv.denoise(blurred(1))
    assert f"weight {result.weight:.4g}," in printed
    assert f"{len(result.trials)} weights tried" in printed
    curve, mark = figures[0].axes[4].lines
    assert np.allclose(curve.get_xydata(), result.trials, rtol=1e-3)
    assert mark.get_xdata()[0] == pytest.approx(result.weight, rel=1e-3)

    assert "tried" not in shell(f"{line} --weight 1").out
    assert "weights tried" not in [axes.get_title() for axes in figures[1].axes]


def test_an_infinite_score_is_valid_json(capsys):
    Console(prints=True, as_json=True).summary({"trials": [{"weight": 1.0, "score": np.inf}]})
    assert json.loads(capsys.readouterr().out)["trials"] == [{"weight": 1.0, "score": None}]
