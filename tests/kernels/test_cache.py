"""Whatever happens to the kernels on disk costs a compilation, and no more."""

import resource

import numpy as np
import pytest

from fe_ddtv.kernels.generator import disk

NAME = "scaled_0123"
CODE = np.random.default_rng(1).bytes(3000)

SCRIPT = """
import sys
import numpy as np
from fe_ddtv.kernels.generator import Kernel, machine

@Kernel
def scaled(x):
    x[0] = float(sys.argv[1]) * x[0]

machine.before_compiling.append(lambda: print("compiled"))
scaled(x := np.array([2.0]))
assert x[0] == 2 * float(sys.argv[1])
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))


def stored(folder):
    assert disk.load(NAME) is None
    disk.save(NAME, CODE)
    assert disk.load(NAME) == CODE
    (path,) = folder.rglob("*.kernel")
    return path


DAMAGE = {
    "empty": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "garbage": lambda data: np.random.default_rng(0).bytes(len(data)),
    "one bit": lambda data: data[:-1] + bytes([data[-1] ^ 1]),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_replaced(tmp_path, damage):
    path = stored(tmp_path)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert stored(tmp_path) == path


def test_the_code_of_another_kernel_is_not_run(tmp_path):
    path = stored(tmp_path)
    path.rename(path.with_stem("other_4567"))
    assert disk.load("other_4567") is None


def test_damaged_machine_code_is_not_run_and_an_edit_is_not_missed(run, tmp_path):
    def compiles(factor):
        return (
            "compiled" in run("-c", SCRIPT, factor, env={"NUMBA_CACHE_DIR": str(tmp_path)}).stdout
        )

    assert compiles(1234.5678) and not compiles(1234.5678)
    (path,) = tmp_path.rglob("*.kernel")
    path.write_bytes(path.read_bytes()[:-200] + bytes(200))
    assert compiles(1234.5678) and compiles(3.0)


def test_a_file_that_can_be_neither_read_nor_replaced(tmp_path):
    path = stored(tmp_path)
    path.unlink()
    path.mkdir()  # permissions do not bind root
    disk.save(NAME, CODE)
    assert disk.load(NAME) is None
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("room", [0, 2000], ids=["for nothing", "for a part"])
def test_a_full_disk(tmp_path, room):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        disk.save(NAME, CODE)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list((tmp_path / "fe_ddtv").iterdir())
    stored(tmp_path)
