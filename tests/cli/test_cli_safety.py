"""Nothing is lost: failing and interrupted writes, limits, and errors under MPI."""

import io
import json
import os
import re
import resource
import signal
import struct
import subprocess
import sys
import zlib

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from support import ENVIRONMENT
from support.files import copy, field_of, samples

import fe_ddtv
from fe_ddtv.arrays.checked import CheckedCall
from fe_ddtv.arrays.memory import need
from fe_ddtv.arrays.request import Request
from fe_ddtv.cli import main
from fe_ddtv.cli.console import COMPILING
from fe_ddtv.io.memory import machine_memory, shortage
from fe_ddtv.io.output import Output

COMMAND = ("-m", "fe_ddtv", "denoise")


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "pgm", "tif", "nii", "npy", "h5", "zarr"])
def test_a_failing_write_leaves_the_old_file_and_nothing_else(tmp_path, capsys, suffix):
    np.save(tmp_path / "old.npy", samples((4, 5)))
    np.save(tmp_path / "in.npy", samples((200, 200)))
    out = tmp_path / f"out.{suffix}"
    line = ["denoise", str(tmp_path / "in.npy"), str(out), "--weight=0", "--overwrite"]
    assert main([line[0], str(tmp_path / "old.npy"), *line[2:]]) == 0
    old = field_of(out)[...]

    # A limit on the size of files fails a write half way, as a full disk does.
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        status = main(line)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 1
    assert f"error: cannot write {out}" in capsys.readouterr().err
    assert np.array_equal(field_of(out)[...], old)
    assert sorted(os.listdir(tmp_path)) == ["in.npy", "old.npy", out.name]
    assert main(line) == 0
    assert field_of(out).shape == (200, 200)


# The command, held at the end of its write by a call that never returns to Python.
HELD = """
import hashlib, os, sys
from fe_ddtv.cli import main
def hold(descriptor):
    print("writing", flush=True)
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)
os.fsync = hold
main(sys.argv[1:])
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path, number):
    np.save(tmp_path / "in.npy", samples((12, 17)))
    (tmp_path / "out.png").write_text("old")
    with subprocess.Popen(
        [sys.executable, "-c", HELD, "denoise", "in.npy", "out.png", "--weight=0", "--overwrite"],
        cwd=tmp_path,
        env=ENVIRONMENT,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),
    ) as process:
        try:
            assert process.stdout.readline() == "writing\n"
            assert list(tmp_path.glob(".*/out.png"))
            process.send_signal(number)
            assert process.wait(60) == 128 + number
        finally:
            process.kill()
        assert process.stderr.read().removeprefix(f"{COMPILING}\n") == "fe-ddtv: interrupted\n"
    assert sorted(os.listdir(tmp_path)) == ["in.npy", "out.png"]
    assert (tmp_path / "out.png").read_text() == "old"


def test_other_peoples_files_are_never_replaced(tmp_path):
    np.save(tmp_path / "in.npy", samples((4, 5)))
    (tmp_path / "thesis.zarr").mkdir()
    (tmp_path / "thesis.zarr/chapter.tex").touch()
    with pytest.raises(ValueError, match="folder with other content"):
        copy(tmp_path / "in.npy", "thesis.zarr", overwrite=True)

    output = Output(tmp_path / "out.npy", field_of(tmp_path / "in.npy"))
    output.check()
    output[...] = np.zeros((4, 5))
    (tmp_path / "out.npy").write_text("saved during the solve")
    with pytest.raises(ValueError, match="appeared during the solve"):
        output.write()
    assert (tmp_path / "out.npy").read_text() == "saved during the solve"


def test_overwriting_follows_a_link_and_keeps_permissions(tmp_path):
    np.save(tmp_path / "in.npy", samples((4, 5)))
    (tmp_path / "in.npy").chmod(0o600)
    (tmp_path / "link.npy").symlink_to("in.npy")
    copy(tmp_path / "in.npy", "link.npy", lambda u: 1 - u, overwrite=True)
    assert np.array_equal(np.load(tmp_path / "in.npy"), ~samples((4, 5)))
    assert (tmp_path / "in.npy").stat().st_mode & 0o777 == 0o600


def declare(path, side):
    """Write a tiny file that claims to hold side x side bytes."""
    if path.suffix == ".png":
        chunks = [b"IHDR" + struct.pack(">IIB4x", side, side, 8), b"IDAT" + zlib.compress(b"")]
        framed = [struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in chunks]
        path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))
    elif path.suffix == ".npy":
        header = io.BytesIO()
        fields = {"descr": "|u1", "fortran_order": False, "shape": (side, side)}
        np.lib.format.write_array_header_1_0(header, fields)
        path.write_bytes(header.getvalue())
    elif path.suffix == ".tif":
        tifffile.imwrite(path, samples((4, 5)), metadata=None)
        with tifffile.TiffFile(path, mode="r+") as file:
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                file.pages[0].tags[tag].overwrite(side)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("data", (side, side), "u1", chunks=True)
    else:
        zarr.create_array(path, shape=(side, side), dtype="u1")


def test_oversized_headers_are_refused_under_a_memory_cap(tmp_path, run):
    names = [f"in.{suffix}" for suffix in ("png", "npy", "tif", "h5", "zarr")]
    for name in names:
        declare(tmp_path / name, 12_000)

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)

    one_thread = {"OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "1"}
    done = run(
        *COMMAND, *names, "out", "--fidelity=l1", check=False, preexec_fn=cap, env=one_thread
    )
    assert done.returncode == 2
    for name, line in zip(names, done.stderr.splitlines(), strict=True):
        assert re.search(rf"{name} \(12000x12000\) needs about [5-9]\.\d GB", line)
        assert "other than L2 it cannot go block by block" in line and "more machines" in line


@pytest.mark.parametrize("flags", [[], ["--memory", "2G"]])
def test_a_header_that_announces_a_billion_frames_is_refused(tmp_path, capsys, flags):
    zarr.create_array(tmp_path / "in.zarr", shape=(10**9, 8, 8), dtype="u1", chunks=(1, 8, 8))
    line = ["denoise", str(tmp_path / "in.zarr"), str(tmp_path / "out.zarr"), "--axes=1,2"]
    assert main(line + flags) == 2
    assert re.search("1000000000 frames.* needs about .* TB", capsys.readouterr().err)
    assert os.listdir(tmp_path) == ["in.zarr"]


def test_the_memory_check_counts_ranks_and_can_be_overridden(tmp_path, capsys):
    declare(tmp_path / "in.npy", 10**6)
    share = need(CheckedCall(Request(field_of(tmp_path / "in.npy"), 0.1))) / 10**6
    assert shortage(share, neighbours=2) is None
    assert re.search("needs about .* TB", shortage(share, neighbours=10**6))
    line = ["denoise", str(tmp_path / "in.npy"), str(tmp_path / "out.npy"), "--no-memory-check"]
    assert main(line) == 2
    assert "it needs 1000000000000 bytes" in capsys.readouterr().err  # the next check: the disk


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/job/step",
            "sys/fs/cgroup/job/step/memory.max": "max",
            "sys/fs/cgroup/job/memory.max": "9000",
            "sys/fs/cgroup/job/memory.current": "5000",
            "sys/fs/cgroup/job/memory.stat": "inactive_file 700\nactive_file 300",
        },
        {
            "proc/self/cgroup": "0::/job",
            "sys/fs/cgroup/job/memory.max": "20000",
            "sys/fs/cgroup/job/memory.high": "9000",
            "sys/fs/cgroup/job/memory.current": "4000",
        },
        {
            "proc/self/cgroup": "5:cpu:/\n4:memory:/docker/abc",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": "9000",
            "sys/fs/cgroup/memory/memory.usage_in_bytes": "5000",
            "sys/fs/cgroup/memory/memory.stat": "total_inactive_file 1000",
        },
    ],
)
def test_control_groups_limit_the_memory(tmp_path, files):
    for name, text in (files | {"proc/meminfo": "MemAvailable:  800 kB"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert machine_memory(tmp_path) == 5000


# The command, with a record of the samples that each rank reads.
RECORDED = """
import os, sys
from fe_ddtv.cli import main
from fe_ddtv.io.picture import Picture
read = Picture.read
def recorded(self, index=()):
    block = read(self, index)
    with open(f"read-{self.path.name}-{os.getpid()}", "a") as log:
        print(block.size, file=log)
    return block
Picture.read = recorded
sys.exit(main())
"""


def test_ranks_read_and_write_their_own_blocks(tmp_path, run):
    data = samples((21, 26), np.float64)
    names = ["in.npy", "in.h5", "in.zarr", "in.tif"]
    np.save(tmp_path / "in.npy", data)
    for name in names[1:]:
        copy(tmp_path / "in.npy", name)
    line = ["denoise", *names, "out", "--weight=0.1", "--json", "-ddtv_subdomains", "2,2"]
    done = run("-c", RECORDED, *line, ranks=4)
    assert [json.loads(line)["input"] for line in done.stdout.splitlines()] == names
    expected = fe_ddtv.denoise(data, 0.1, solver_parameters={"ddtv_subdomains": (2, 2)}).u
    for name in names:
        assert np.allclose(field_of(tmp_path / "out" / name)[...], expected, rtol=0, atol=1e-10)
        read = [np.loadtxt(log).sum() for log in tmp_path.glob(f"read-{name}-*")]
        assert (len(read), sum(read)) == (4, data.size)


def test_an_error_on_one_of_two_ranks_ends_both_with_its_message(tmp_path, run):
    data = samples((20, 26), np.float64)
    zarr.create_array(tmp_path / "damaged.zarr", data=data, chunks=(5, 26))
    (tmp_path / "damaged.zarr/c/3/0").write_bytes(b"not a chunk")
    data[-1, -1] = np.nan
    np.save(tmp_path / "nan.npy", data)
    line = ["nan.npy", "damaged.zarr", "out", "--weight=0.1", "-ddtv_subdomains", "2,1"]
    done = run(*COMMAND, *line, ranks=2, check=False)
    nan, damaged = re.findall("fe-ddtv: error.*", done.stderr)
    assert "NaN" in nan
    assert "cannot read damaged.zarr" in damaged
    assert (done.returncode, os.listdir(tmp_path / "out")) == (2, [])


def test_only_the_first_run_says_that_it_compiles(tmp_path, run):
    np.save(tmp_path / "in.npy", np.arange(9.0))
    line, cache = (*COMMAND, "in.npy", "out.npy", "--weight=0", "--overwrite"), tmp_path / "cache"
    said = [run(*line, env={"NUMBA_CACHE_DIR": str(cache)}).stderr for _ in range(2)]
    assert said == [f"{COMPILING}\n", ""]
