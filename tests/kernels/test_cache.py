"""Whatever happens to the kernels on disk costs a compilation, and no more."""

import resource

import numba
import numpy as np
import pytest

from fe_ddtv.kernels.jit import Kernel, inline

FACTOR = 1234.5678


@inline
def scaled(x):
    return FACTOR * x


def came_from_disk():
    """Run a kernel that has nothing in memory, as in a new process."""
    kernel = Kernel("scaled", scaled)
    assert kernel(2.0) == 2 * FACTOR
    (compiled,) = kernel._compiled.values()
    return bool(compiled.stats.cache_hits)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def stored(folder, suffix):
    assert not came_from_disk() and came_from_disk()
    (path,) = folder.rglob(f"*{suffix}")
    return path


DAMAGE = {
    "empty": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "garbage": lambda data: np.random.default_rng(0).bytes(len(data)),
    "another pickle": lambda data: b"K\x01.",
}


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
def test_a_damaged_file_is_replaced(tmp_path, suffix):
    path = stored(tmp_path, suffix)
    for name, damage in DAMAGE.items():
        path.write_bytes(damage(path.read_bytes()))
        assert not came_from_disk() and came_from_disk(), name


def test_damaged_machine_code_is_not_run(tmp_path):
    path = stored(tmp_path, ".nbc")
    data, constant = path.read_bytes(), np.float64(FACTOR).tobytes()
    # Where the constant is spread over instructions, the object file's header takes the damage.
    path.write_bytes(data.replace(constant if constant in data else b"\x7fELF\2\1\1\0", bytes(8)))
    assert not came_from_disk() and came_from_disk()


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
def test_a_file_that_can_be_neither_read_nor_replaced(tmp_path, suffix):
    path = stored(tmp_path, suffix)
    path.unlink()
    path.mkdir()  # permissions do not bind root
    assert not came_from_disk()


@pytest.mark.parametrize("room", [0, 2000], ids=["for nothing", "for the index"])
def test_a_full_disk(room):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        assert not came_from_disk()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not came_from_disk() and came_from_disk()
