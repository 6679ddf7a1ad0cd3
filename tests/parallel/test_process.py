"""A call leaves the program that makes it as it was, and takes only its share of the cores."""

import re
import warnings

import numpy as np
import pytest
from support.files import samples

import fe_ddtv
from fe_ddtv.compat import denoise_tv_chambolle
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
