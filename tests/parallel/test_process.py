"""A call leaves the program that makes it as it was, and takes only its share of the cores."""

import re
import warnings

import numpy as np
import pytest
from support.files import samples

import fe_ddtv
from fe_ddtv.compat import denoise_tv_chambolle
from fe_ddtv.parallel import Ranks, communicator
from fe_ddtv.parallel.control_groups import cpu_quota
from fe_ddtv.parallel.threads import available_cores

IMAGE = samples((13, 18), np.float64)

HOST = """
import gc, logging, os, signal, sys, warnings
from concurrent.futures import ThreadPoolExecutor
import numpy as np
from PIL import Image

def state():
    logger = logging.getLogger("imagecodecs")
    return [
        *(list(warnings.filters), warnings.showwarning, dict(os.environ), list(sys.argv)),
        *(np.geterr(), gc.get_threshold(), signal.getsignal(signal.SIGINT)),
        *(Image.MAX_IMAGE_PIXELS, logger.level, list(logger.filters), "petsc4py" in sys.modules),
    ]

image = np.tri(32) + np.random.default_rng(0).normal(0, 0.1, (32, 32))
Image.fromarray(np.uint8(np.tri(32) * 255)).save("in.png")
Image.MAX_IMAGE_PIXELS = 10
before = state()

import fe_ddtv, fe_ddtv.cli, fe_ddtv.compat
with ThreadPoolExecutor(4) as pool:
    calls = [pool.submit(fe_ddtv.compat.denoise_tv_chambolle, image) for _ in range(32)]
    while not calls[-1].done():
        assert not any(f[2] is fe_ddtv.ConvergenceWarning for f in warnings.filters)
assert all(np.array_equal(call.result(), calls[0].result()) for call in calls)
assert fe_ddtv.denoise(image, options_prefix=None).weight > 0
assert state() == before

os.environ["PETSC_OPTIONS"] = ""
before = state()
assert fe_ddtv.cli.main(["denoise", "in.png", "out.png", "--weight", "0.1"]) == 0
assert state() == before
"""


def test_the_host_is_neither_read_nor_changed(run):
    hosts = ["-options_file", "absent", "-ddtv_type", "unknown", "-help", "-log_view"]
    done = run("-c", HOST, *hosts, env={"PETSC_OPTIONS": "-ddtv_rtol 'unclosed"})
    assert "DDTV" not in done.stdout


def test_compat_ignores_the_database_and_a_limit_that_does_not_show():
    from petsc4py import PETSc

    expected = denoise_tv_chambolle(IMAGE, eps=1e-12, max_num_iter=50)
    PETSc.Options()["ddtv_max_it"] = 1
    try:
        with warnings.catch_warnings(action="error"):
            assert np.array_equal(denoise_tv_chambolle(IMAGE, eps=1e-12, max_num_iter=50), expected)
    finally:
        del PETSc.Options()["ddtv_max_it"]


def threads(capsys, comm=None, **options):
    fe_ddtv.denoise(IMAGE, 0.1, solver_parameters={"ddtv": options | {"view": True}}, comm=comm)
    return [int(count) for count in re.findall(r"threads: (\d+)", capsys.readouterr().out)]


@pytest.mark.parametrize(
    ("values", "limit"),
    [(["1", " 1 ", "1,2"], 1), (["2,1"], 2), (["9999", "", "0", "-1", "1.5", "all", ",1"], 9999)],
)
def test_omp_num_threads_limits_the_default(capsys, monkeypatch, values, limit):
    for value in values:
        monkeypatch.setenv("OMP_NUM_THREADS", value)
        assert threads(capsys) == [min(limit, available_cores())], value
        assert threads(capsys, threads=3) == [3]
    monkeypatch.delenv("OMP_NUM_THREADS")
    assert threads(capsys) == [available_cores()]


@pytest.mark.parallel(2)
def test_a_rank_has_one_thread(capsys, monkeypatch, comm):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert threads(capsys, comm) == [1] * (comm.rank == 0)


@pytest.mark.parametrize(
    ("files", "quota"),
    [
        (
            {"cgroup": "0::/job/step", "job/cpu.max": "250000 100000", "job/step/cpu.max": "max 1"},
            2.5,
        ),
        ({"cgroup": "0::/", "cpu.max": "max 100000"}, np.inf),
        (
            {
                "cgroup": "3:cpu,cpuacct:/docker/abc",
                "cpu/cpu.cfs_quota_us": "50000",
                "cpu/cpu.cfs_period_us": "100000",
            },
            0.5,
        ),
    ],
)
def test_the_quota_of_a_control_group(tmp_path, files, quota):
    for name, text in files.items():
        path = tmp_path / ("proc/self" if name == "cgroup" else "sys/fs/cgroup") / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert cpu_quota(tmp_path) == quota


TWICE = """
import sys
import numpy as np
from fe_ddtv.cli import main
statuses = [main(["denoise", "in.npy", f"{k}.npy", "--weight", "0.1", *sys.argv[1:]]) for k in "ab"]
assert statuses == [0, 0]
assert np.array_equal(np.load("a.npy"), np.load("b.npy"))
"""


@pytest.mark.parametrize("flags", [[], ["-ddtv_type", "tao"]])
def test_the_command_twice_in_one_process_under_mpiexec(run, tmp_path, flags):
    np.save(tmp_path / "in.npy", IMAGE)
    run("-c", TWICE, *flags, ranks=2)


def test_one_task_of_a_batch_system_does_not_start_mpi(run, tmp_path):
    np.save(tmp_path / "in.npy", IMAGE)
    task = {"PMIX_RANK": "0", "SLURM_STEP_NUM_TASKS": "1", "SLURM_NTASKS": "4"}
    run("-c", TWICE + "assert 'mpi4py' not in sys.modules", env=task)


@pytest.mark.parallel(2)
def test_what_is_too_long_for_one_message_goes_in_pieces(comm, monkeypatch):
    alone = fe_ddtv.denoise(IMAGE, 0.1)
    monkeypatch.setattr(communicator, "MOST_ITEMS", 7)
    together = fe_ddtv.denoise(IMAGE, 0.1, comm=comm)
    assert np.allclose(together.u, alone.u) and np.allclose(together.p[1], alone.p[1])

    ranks = Ranks(comm)
    counts = np.arange(30.0)
    ranks.add_up(counts)
    assert np.array_equal(counts, 2 * np.arange(30))

    owners = (np.arange(20) + comm.rank) % 3 % 2
    route = communicator.Route(ranks, owners, np.arange(20))
    rows = np.arange(60.0).reshape(20, 3) + 100 * comm.rank
    assert np.array_equal(route.send(rows)[:, 0] % 100, 3 * route.places)
    assert np.array_equal(route.fetch(route.send(rows)), rows)
