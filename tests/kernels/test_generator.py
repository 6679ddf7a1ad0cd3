"""Generated code against NumPy, which runs the same functions."""

from dataclasses import dataclass

import numpy as np
import pytest

import fe_ddtv
from fe_ddtv.kernels.generator import Fixed, Kernel, Variable, lanes, leave_if, loop, machine, when


@Kernel
def applied(function, x, y, out, n):
    for i in lanes(0, n, out.dtype):
        out[i] = function(x[i], y[i])


FUNCTIONS = {
    "arithmetic": lambda x, y: (x - 0.3) * y / (1 + y**2) + -x,
    "choices": lambda x, y: np.where((x > 0) & ~(y <= 0.1), np.minimum(x, y), np.clip(x, -1, 0.5)),
    "signs": lambda x, y: np.sign(x) * np.sqrt(np.abs(y)) + np.copysign(x, y),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_cell_gets_the_bits_of_numpy_and_no_other_cell_is_written(name, dtype):
    x, y = np.random.default_rng(0).normal(size=(2, 40)).astype(dtype)
    for n in (0, 1, 7, 16, 37):
        out = np.full(40, 9, dtype)
        applied(FUNCTIONS[name], x, y, out, n)
        np.testing.assert_array_equal(out[:n], FUNCTIONS[name](x, y)[:n])
        assert np.all(out[n:] == 9)


def test_loops_and_branches():
    @Kernel
    def positives_before_a_zero(x, n):
        count = Variable(0 * n)
        for i in loop(0, n):
            leave_if(x[i] == 0)
            with when(x[i] > 0):
                count.set(count.get() + 1)
        return count.get()

    x = np.array([1.0, -2.0, 3.0, 0.0, 5.0])
    assert [positives_before_a_zero(x, n) for n in range(6)] == [0, 1, 1, 2, 2, 2]


def test_only_a_new_structure_is_generated_anew():
    @dataclass
    class Scale:
        factor: float
        times: int

    traces = []

    @Kernel
    def scaled(x, scale, place):
        traces.append(scale.times)
        for _ in range(scale.times):
            x[place] = scale.factor * x[place]

    x = np.ones(2)
    scaled(x, Scale(2.0, 3), 0)
    scaled(x, Scale(3.0, 3), 1)
    scaled(x, Scale(0.5, 1), 0)
    scaled(x, Scale(0.5, 1), Fixed(0))
    assert x.tolist() == [2, 27] and traces == [3, 1, 1]


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda x, y: max(x, y), "np.maximum"), (lambda x, y: np.sin(x), "cannot call np.sin")],
)
def test_what_cannot_be_generated_is_named(function, message):
    with pytest.raises(TypeError, match=message):
        applied(function, np.ones(3), np.ones(3), np.ones(3), 3)


def test_arrays_that_machine_code_would_misuse_are_refused():
    x = np.ones(6)
    with pytest.raises(ValueError, match="contiguous"):
        applied(FUNCTIONS["signs"], x[::2], x, x, 3)
    x.flags.writeable = False
    with pytest.raises(ValueError, match="read-only"):
        applied(FUNCTIONS["signs"], x, x, x, 3)


SCRIPT = """
import sys
import numpy as np
import fe_ddtv
from fe_ddtv.kernels.generator import machine

machine.processor()
machine.processor = lambda: (sys.argv[1], "")
f = np.load(sys.argv[2])
np.save(sys.argv[2], fe_ddtv.denoise(f, 0.1, tv="isotropic", channel_axis=0, rtol=1e-5).u)
"""


@pytest.mark.parametrize(("name", "needs"), [("x86-64", "+sse2"), ("haswell", "+avx2")])
def test_code_for_an_older_processor_gives_the_same_answer(name, needs, run, tmp_path):
    f = np.random.default_rng(0).random((2, 70, 83))
    np.save(tmp_path / "f.npy", f)
    run("-c", SCRIPT, name if needs in machine.processor()[1] else "generic", tmp_path / "f.npy")
    ours = fe_ddtv.denoise(f, 0.1, tv="isotropic", channel_axis=0, rtol=1e-5).u
    np.testing.assert_allclose(np.load(tmp_path / "f.npy"), ours, atol=1e-3)
