"""The command on files that are larger than its memory."""

import json
import os
import re
import resource
import signal
import subprocess
import sys

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from support import ENVIRONMENT
from support.files import field_of, samples
from support.grids import energy, picture

import fe_ddtv
from fe_ddtv.io import memory
from fe_ddtv.io.slices import open_picture
from fe_ddtv.io.tiff import writer

VOLUME = picture((30, 48, 40)).astype(np.float32)
FLAGS = "--weight 0.05 --memory 3M --json"


def save(name):
    if name.endswith(".npy"):
        np.save(name, VOLUME)
    elif name.endswith(".h5"):
        with h5py.File(name, "w") as file:
            file.create_dataset("data", data=VOLUME, chunks=(10, 16, 20), compression="gzip")
    elif name.endswith(".zarr"):
        zarr.create_array(name, data=VOLUME, chunks=(16, 16, 16))
    elif name.endswith(".tif"):
        tifffile.imwrite(name, VOLUME, compression="zlib", rowsperstrip=5)
    else:
        os.mkdir(name)
        for k, plane in enumerate(VOLUME):
            tifffile.imwrite(f"{name}/{k}.tif", plane)


def assert_restored(facts, path):
    exact = fe_ddtv.denoise(VOLUME, 0.05, rtol=1e-5)
    assert facts["energy"] == pytest.approx(energy(field_of(path)[...], VOLUME, 0.05), rel=1e-10)
    assert facts["energy"] * (1 - facts["gap"]) <= exact.energy and facts["gap"] <= 1e-4
    assert facts["iterations"] < 20  # sweeps, where `auto` takes over 60 steps


@pytest.mark.parametrize("suffix", [".npy", ".h5", ".zarr", ".tif", ""])
def test_each_format_is_streamed(shell, suffix):
    save(f"a{suffix}")
    facts = json.loads(shell(f"denoise a{suffix} b{suffix} {FLAGS} --plot p.png").out)
    assert_restored(facts, shell.folder / f"b{suffix}")
    assert sorted(os.listdir()) == [f"a{suffix}", f"b{suffix}", "in.png", "p.png"]


def test_two_ranks_share_chunks_and_may_replace_their_input(shell, run):
    save("a.zarr")
    line = f"-m fe_ddtv denoise a.zarr a.zarr --overwrite {FLAGS} --memory 1500K"
    assert_restored(json.loads(run(*line.split(), ranks=2).stdout), shell.folder / "a.zarr")


def test_frames_alpha_and_no_data_survive(shell):
    rgba = samples((120, 110, 4))
    Image.fromarray(rgba).save("a.png")
    frames = (1000 * picture((2, 130, 140)) + 2000).astype(np.int16)
    frames[:, 30:100, :90] = -9999
    tags = [(42113, 2, 0, "-9999", True)]
    tifffile.imwrite("a.tif", frames, extratags=tags, metadata={"axes": "TYX"})
    for name in ("a.png --weight 0.1", "a.tif"):
        source, *flags = name.split()
        shell(" ".join(["denoise", source, f"b{source}", "--memory 1M", *flags]))
        shell(" ".join(["denoise", source, f"c{source}", *flags]))
        ours, whole = (field_of(shell.folder / f"{k}{source}").picture.read() for k in "bc")
        assert np.sqrt(np.mean((1.0 * ours - whole) ** 2)) < 1
    assert np.array_equal(np.asarray(Image.open("ba.png"))[..., 3], rgba[..., 3])
    assert np.array_equal(tifffile.imread("ba.tif") == -9999, frames == -9999)


@pytest.mark.parametrize("shape", [(70, 50), (2, 70, 50, 3)])
def test_a_large_page_is_written_and_read_in_tiles(shell, monkeypatch, shape):
    monkeypatch.setattr(writer, "_LARGE_PAGE", 1000)
    monkeypatch.setattr(writer, "_TILE", 16)
    tifffile.imwrite("a.tif", data := samples(shape), compression="zlib")
    shell("denoise a.tif b.tif --weight 0")
    assert np.array_equal(tifffile.imread("b.tif"), data)
    index = (slice(None),) * (len(shape) // 4) + (slice(13, 70, 3), slice(33, 50))
    picture = field_of(shell.folder / "b.tif").picture
    assert 16 in picture.chunks and np.array_equal(picture.read(index), data[index])


@pytest.mark.parametrize("how", [{"bitspersample": 12}, {"planarconfig": 2, "photometric": "rgb"}])
def test_packed_and_planar_stacks_are_written_by_pages(shell, how):
    data = np.random.default_rng(0).integers(0, 4096, (40, 3, 31, 33), "u2")
    tifffile.imwrite("a.tif", data, **{"photometric": "minisblack"} | how)
    shell("denoise a.tif b.tif --weight 0 --channel-axis 1")
    assert np.array_equal(tifffile.imread("b.tif"), data)
    assert writer.samples_held(open_picture(shell.folder / "b.tif")) <= data[0].size


def test_the_command_goes_by_blocks_unasked_and_says_so(shell, monkeypatch):
    save("a.zarr")
    monkeypatch.setattr(memory, "machine_memory", lambda: 2.5e6)
    done = shell("denoise a.zarr b.zarr --weight 0.05 --json")
    assert re.search(r"needs about 3.3 MB .* solved block by block, within 1.2 MB", done.err)
    assert_restored(json.loads(done.out), shell.folder / "b.zarr")


WITHOUT_MEMORY = """
from fe_ddtv.cli import main
from fe_ddtv.io import memory
memory.machine_memory = lambda: 0
for name in ("b.npy", "b.nii"):
    assert main(["denoise", "a.npy", name, "--fidelity", "l1", "--json"]) == 2
"""


def test_an_output_that_is_held_as_a_whole_counts_once_for_all_ranks(run, tmp_path):
    image = picture((300, 400))
    np.save(tmp_path / "a.npy", image)
    printed = run("-c", WITHOUT_MEMORY, ranks=2).stdout
    by_blocks, as_a_whole = map(float, re.findall(r"needs about (\S+) MB", printed))
    assert as_a_whole - by_blocks == pytest.approx(image.nbytes / 1e6, abs=0.1)


def test_refusals_name_the_size_and_leave_nothing(shell):
    save("a.npy")
    for flags, message in {
        "--memory 20K": r"--memory is too small: one block needs \d",
        "--memory 2": "one block needs",
        "--memory 1,5G": "expected a size",
        "--memory 3M --fidelity l1": r"needs about \d+.\d MB",
    }.items():
        assert re.search(message, shell(f"denoise a.npy b.npy {flags}", 2).err)
    assert "needs about" in shell("segment a.npy b.npy --memory 3M", 2).err
    assert "as a whole" in shell("denoise a.npy b.nii --memory 400K", 2).err
    assert "scratch file in" in shell(f"denoise a.npy b.npy {FLAGS} --scratch nowhere", 1).err
    assert sorted(os.listdir()) == ["a.npy", "in.png"]


@pytest.mark.parametrize("suffix", [".npy", ".zarr"])
def test_a_full_disk_leaves_the_destination(shell, suffix):
    save("a.npy")
    save(f"b{suffix}")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        shell(f"denoise a.npy b{suffix} {FLAGS} --overwrite", 1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert np.array_equal(field_of(shell.folder / f"b{suffix}")[...], VOLUME)
    assert sorted(os.listdir()) == ["a.npy", f"b{suffix}", "in.png"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_bar_is_drawn_and_a_signal_leaves_nothing(shell, number):
    np.save("a.npy", picture((1000, 1000)))
    (shell.folder / "b.npy").write_text("old")
    line = f"-m fe_ddtv denoise a.npy b.npy {FLAGS} --overwrite -ddtv_stop none"
    ours, theirs = os.openpty()
    with subprocess.Popen(
        [sys.executable, *line.split()],
        env=ENVIRONMENT,
        stderr=theirs,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),
    ) as process:
        try:
            os.close(theirs)
            drawn = b""
            while not re.search(rb"sweep \d+  block \d+/\d+  0:\d\d:\d\d left", drawn):
                drawn += os.read(ours, 1000)
            process.send_signal(number)
            assert process.wait(60) == 128 + number
        finally:
            process.kill()
            os.close(ours)
    assert sorted(os.listdir()) == ["a.npy", "b.npy", "in.png"]
    assert (shell.folder / "b.npy").read_text() == "old"
