"""The command's flags, output and exit status, run in this process."""

import inspect
import json
import os
import re
import sys

import numpy as np
import pytest
import tifffile
from PIL import Image
from support.files import samples
from support.grids import energy, picture

import fe_ddtv

IMAGE = samples((12, 17))


def test_the_file_holds_the_librarys_answer_rounded(shell):
    printed = shell("denoise in.png out.png --weight 0.1")
    result = fe_ddtv.denoise(IMAGE, 0.1)
    assert np.array_equal(Image.open("out.png"), np.rint(255 * result.u))
    summary = f"out.png: weight 0.1, gap {result.gap:.1e}, {result.iterations} iterations, "
    assert printed.out.startswith(summary)
    assert (printed.out.count("\n"), printed.err) == (1, "")
    assert sorted(os.listdir()) == ["in.png", "out.png"]


@pytest.mark.parametrize("dtype", ["u1", "i2", ">u2", "i4", "f2", "f4", "f8"])
def test_weight_zero_gives_back_the_samples(shell, dtype):
    np.save("in.npy", samples((12, 17), dtype))
    shell("denoise in.npy out.npy --weight 0")
    with open("in.npy", "rb") as before, open("out.npy", "rb") as after:
        assert before.read() == after.read()


def test_flags_and_solver_options_reach_the_solver_in_any_order(shell):
    printed = shell(
        "denoise --json -ddtv_type fista in.png --tv isotropic --spacing 4 2 --rtol 1e-6 "
        "--weight=0.2 out.npy --dtype float64"
    )
    result = fe_ddtv.denoise(
        IMAGE,
        0.2,
        tv="isotropic",
        spacing=(2, 1),
        rtol=1e-6,
        solver_parameters={"ddtv_type": "fista"},
    )
    assert np.array_equal(np.load("out.npy"), result.u)
    facts = json.loads(printed.out)
    for name in ("weight", "energy", "gap", "iterations", "converged", "reason"):
        assert facts[name] == getattr(result, name)


def test_the_files_spacing_reaches_the_solver(shell):
    data = samples((5, 6, 7), np.float32)
    tifffile.imwrite("in.tif", data, imagej=True, metadata={"axes": "ZYX", "spacing": 3})
    assert "spacing 3:1:1" in shell("denoise in.tif out.tif --weight 0.1").out
    assert np.array_equal(
        tifffile.imread("out.tif"), fe_ddtv.denoise(data, 0.1, spacing=(3, 1, 1)).u
    )


def test_a_solution_as_first_guess_is_read_on_the_right_scale(shell):
    shell("denoise in.png best.tif --weight 0.1 --dtype uint16")
    line = "denoise in.png out.png --weight 0.1 --json --overwrite -ddtv_max_it 0"
    line += " -ddtv_type chambolle_pock"
    cold, warm = (json.loads(shell(line + more, 3).out) for more in ("", " --initial best.tif"))
    assert warm["energy"] == pytest.approx(fe_ddtv.denoise(IMAGE, 0.1).energy, rel=1e-3)
    assert cold["energy"] > 1.1 * warm["energy"]


def test_colour_is_solved_as_channels_and_alpha_is_copied(shell):
    data = samples((12, 17, 4))
    Image.fromarray(data).save("in.png")
    shell("denoise in.png out.png --weight 0.1 --plot figure.png")
    data[..., :3] = np.rint(255 * fe_ddtv.denoise(data[..., :3], 0.1, channel_axis=2).u)
    assert np.array_equal(Image.open("out.png"), data)


def test_a_thin_volume_gets_no_warning_once_the_flag_has_said_so(shell):
    np.save("in.npy", samples((5, 6, 3), np.float32))
    printed = shell("denoise in.npy out.npy --weight 0.1 --channel-axis none")
    assert ("as a volume" in printed.out, printed.err) == (True, "")


def test_fidelity_bounds_and_weights_from_files(shell):
    weight = 0.2 + samples(IMAGE.shape, float)
    np.save("weight.npy", weight)
    Image.fromarray(IMAGE[::-1]).convert("RGB").save("trust.png")
    flags = "--fidelity l1 --bounds -inf 0.5 --weight weight.npy --data-weight trust.png"
    assert "weight weight.npy" in shell(f"denoise in.png out.npy --dtype float64 {flags}").out
    keywords = {"fidelity": "l1", "bounds": (-np.inf, 0.5), "data_weight": IMAGE[::-1] / 255}
    assert np.array_equal(np.load("out.npy"), fe_ddtv.denoise(IMAGE, weight, **keywords).u)


@pytest.mark.parametrize(("flags", "sigma"), [("", None), ("--weight auto --sigma 0.05", 0.05)])
def test_the_automatic_weight_is_the_default_and_is_reported(shell, flags, sigma):
    facts = json.loads(shell(f"denoise in.png out.png --json {flags}").out)
    assert facts["weight"] == fe_ddtv.denoise(IMAGE, "auto", sigma=sigma).weight


def test_deblur_with_a_table(shell):
    kernel = np.array([[0.5, 0.25, 0], [0, 0.125, 0.125]])
    np.savetxt("kernel.txt", kernel)
    shell("deblur in.png out.npy --kernel kernel.txt --boundary zero --weight 0.02 --dtype float64")
    assert np.array_equal(
        np.load("out.npy"), fe_ddtv.deblur(IMAGE, kernel, 0.02, boundary="zero").u
    )


@pytest.mark.parametrize("command", ["denoise", "inpaint", "deblur", "segment"])
def test_every_keyword_of_the_library_has_a_flag(shell, command):
    keywords = set(inspect.signature(getattr(fe_ddtv, command)).parameters)
    keywords -= {"image", "missing", "solver_parameters", "options_prefix", "comm", "out"}
    flags = set(re.findall(r"^  --([\w-]+)", shell(f"{command} --help").out, re.MULTILINE))
    flags -= {"mask", "dataset", "no-memory-check", "overwrite", "dtype", "plot", "json"}
    flags -= {"memory", "scratch", "centre-kernel", "subtract-kernel-offset", "kernel-scale"}
    assert {flag.replace("-", "_") for flag in flags} == keywords


def test_inpaint_by_mask_or_by_nan(shell):
    missing = IMAGE[::-1] > 180
    Image.fromarray(missing).save("mask.png")
    np.save("holes.npy", np.where(missing, np.nan, IMAGE / 255))
    shell("inpaint in.png masked.npy --mask mask.png --dtype float64")
    shell("inpaint holes.npy filled.npy")
    for name in ("masked.npy", "filled.npy"):
        assert np.array_equal(np.load(name), fe_ddtv.inpaint(IMAGE, missing).u)
    Image.fromarray(missing.T).save("mask.png")
    printed = shell("inpaint in.png out.png --mask mask.png", 2)
    assert "--mask mask.png is 17x12, but in.png is 12x17" in printed.err


@pytest.mark.parametrize("mode", ["L", "RGBA"])
def test_segment_writes_the_mask(shell, mode):
    inside = np.pad(np.ones((6, 9), bool), [(3, 3), (4, 4)])
    Image.fromarray(IMAGE // 4 + np.uint8(150) * inside).convert(mode).save("in.png")
    assert "means " in shell("segment in.png out.png --plot figure.png").out
    assert np.array_equal(Image.open("out.png"), 255 * inside)
    shell("segment in.png other.png --means 0.7,0.1")
    assert np.array_equal(Image.open("other.png"), 255 * ~inside)


def test_a_flag_option_does_not_swallow_a_file(shell):
    assert shell("denoise -ddtv_monitor in.png out.png --weight 0.1").out.count("\n") > 2


def test_no_convergence_is_status_3_and_the_result_is_written(shell):
    printed = shell("denoise in.png out.png --weight 0.3 -ddtv_max_it 2", 3)
    assert "not converged (max_it)" in printed.out
    assert printed.err.startswith("fe-ddtv: warning:")
    assert not np.array_equal(Image.open("out.png"), IMAGE)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("denoise absent.png out.png", "cannot read absent.png: No such file"),
        ("denoise in.png", "required: OUT"),
        ("denoise in.png out.png --weight -1", "weight"),
        ("denoise in.png out.png --weight 0,1", "decimal point"),
        ("denoise in.png out.png --weight much", "--weight much is neither a number nor a file"),
        ("denoise in.png out.png -weight 1", "as in --weight"),
        ("denoise in.png out.png --wait 1", "unrecognized arguments: --wait"),
        ("denoise in.png out.png -ddtv_typ fista", "ddtv_type"),
        ("denoise in.png out.png -options_file absent", "absent"),
        ("denoise in.png out.png --spacing 0,1", "positive numbers"),
        ("denoise in.png out.png --plot out.png", "would replace"),
        ("denoise in.png out.png --plot out.doc", "must end in"),
        ("denoise in.png no/out.png", "the folder no does not exist"),
        ("denoise in.png in.png", "give --overwrite"),
        ("denoise in.png in.png out.png --overwrite", "must be a folder"),
        ("denoise in.png ./in.png out", "would both become"),
        ("inpaint in.png out.png", "give --mask"),
        ("deblur in.png out.png", "required: --kernel"),
        ("sharpen in.png out.png", "invalid choice"),
    ],
)
def test_bad_input_is_one_line_and_status_2(shell, line, message):
    printed = shell(line, 2)
    assert printed.err.startswith("fe-ddtv: error: ")
    assert message in printed.err
    assert (printed.err.count("\n"), printed.out) == (1, "")
    assert os.listdir() == ["in.png"]


def test_several_inputs_go_into_a_folder_and_a_bad_one_stops_no_other(shell):
    np.save("nan.npy", np.full((12, 17), np.nan))
    tifffile.imwrite("b.tif", IMAGE)
    printed = shell("denoise in.png nan.npy b.tif out --weight 0.1 --json", 2)
    assert sorted(os.listdir("out")) == ["b.tif", "in.png"]
    lines = [json.loads(line) for line in printed.out.splitlines()]
    assert [line["input"] for line in lines] == ["in.png", "nan.npy", "b.tif"]
    assert "nan.npy" in lines[1]["error"]
    assert "fe-ddtv inpaint" in lines[1]["error"]


def test_the_bar_is_drawn_on_a_terminal_and_erased(shell, monkeypatch):
    ours, theirs = os.openpty()
    with open(theirs, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        shell("denoise in.png out.png --weight 0.1")
        terminal.write("end\n")
        terminal.flush()
        shown = b""
        while b"end" not in shown:
            shown += os.read(ours, 4096)
    os.close(ours)
    assert b"%  gap" in shown
    assert shown.endswith(b"\r\x1b[Kend\r\n")


@pytest.mark.parametrize("shape", [(30,), (5, 6, 7)])
def test_plot(shell, shape):
    np.save("in.npy", samples(shape, np.float32))
    shell("denoise in.npy out.npy --weight 0.1 --plot figure.svg")
    with open("figure.svg") as figure:
        text = figure.read()
    assert all(title in text for title in ("input", "result", "duality gap"))
    assert ("slice 2" in text) == (len(shape) == 3)


def test_help_and_version(shell):
    assert shell("--version").out == f"fe-ddtv {fe_ddtv.__version__}\n"
    assert "fe-ddtv segment cells.tif" in shell("--help").out
    assert "-ddtv_subdomains" in shell("-help").out
    assert "gaussian:1.5" in shell("deblur --help").out


@pytest.mark.parametrize("flags", ["", "--memory 600K"])
def test_the_summary_has_the_gap_of_the_integers_in_the_file(shell, flags):
    image = np.uint8(np.clip(picture((150, 130)), 0, 1) * 255)
    np.save("in.npy", image)
    facts = json.loads(shell(f"denoise in.npy out.npy --weight 0.1 --json {flags}").out)
    held = energy(np.load("out.npy") / 255, image / 255, 0.1)
    assert facts["rounded_gap"] == pytest.approx(
        1 - facts["energy"] * (1 - facts["gap"]) / held, rel=1e-2
    )
    printed = shell(f"denoise in.npy out.npy --weight 0.1 --overwrite {flags}").out
    assert f"gap {facts['rounded_gap']:.1e} after rounding to uint8" in printed


def test_the_gap_of_a_narrower_file_is_that_of_its_values(shell):
    np.save("in.npy", 1e6 + picture((12, 17)))
    printed = shell("denoise in.npy out.npy --weight 0.1 --dtype float32 --json", status=3)
    held = energy(np.load("out.npy"), np.load("in.npy"), 0.1)
    assert json.loads(printed.out)["energy"] == pytest.approx(held, rel=1e-8)
