"""The gap is that of the values that the caller holds, in whatever type."""

import numpy as np
import pytest
from support.grids import energy, optimum, picture

import fe_ddtv

F = picture((16, 13))
FEW = {"ddtv_max_it": 300}


def stalling(call, *arguments, **keywords):
    with pytest.warns(fe_ddtv.ConvergenceWarning):
        return call(*arguments, **keywords)


@pytest.mark.parametrize(("offset", "dtype"), [(1e6, "f4"), (100, "f2"), (0, "f2")])
def test_a_narrow_out_has_its_own_energy_and_gap(offset, dtype):
    out = np.zeros(F.shape, dtype)
    result = stalling(fe_ddtv.denoise, F + offset, 0.1, out=out, rtol=1e-7, solver_parameters=FEW)
    held = energy(out.astype(float) - offset, F, 0.1)
    assert result.energy == pytest.approx(held, rel=1e-8)
    assert held * (1 - result.gap) <= optimum(F, 0.1) * (1 + 1e-9)


def test_a_stall_names_the_type_of_out():
    with pytest.warns(fe_ddtv.ConvergenceWarning, match="stalled.*out has type float32"):
        fe_ddtv.denoise(F + 1e6, 0.1, out=np.zeros(F.shape, "f4"))


def test_a_narrow_out_keeps_within_the_bounds():
    out = np.zeros(F.shape, "f2")
    result = fe_ddtv.denoise(F, 0.1, bounds=(0.1, 0.3), out=out, rtol=1e-2)
    assert 0.1 <= float(out.min()) < 0.101 and 0.299 < float(out.max()) <= 0.3
    assert result.energy == pytest.approx(energy(out, F, 0.1), rel=1e-9)


def test_channels_of_different_noise_are_rounded_in_the_callers_units():
    f = 1e5 + np.stack([picture((40, 40), k, 0.03 * 4**k) for k in range(2)])
    out = np.zeros(f.shape, "f4")
    result = fe_ddtv.denoise(f, channel_axis=0, out=out, rtol=0.05)
    scales = result.noise.scales
    assert np.ptp(scales)
    parts = [energy(out[k] / scales[k], f[k] / scales[k], result.weight) for k in range(2)]
    assert result.energy == pytest.approx(sum(parts), rel=1e-7)


def test_a_segmentation_in_half_precision():
    out = np.zeros(F.shape, "f2")
    result = fe_ddtv.segment(F, 0.1, means=(0.1, 0.7), tv="isotropic", out=out, rtol=1e-2)
    u = out.astype(float)
    cells = u * (F - 0.7) ** 2 + (1 - u) * (F - 0.1) ** 2
    assert result.energy == pytest.approx(cells.sum() + energy(u, u, 0.1, "isotropic"), rel=1e-9)


def test_values_that_would_overflow_are_refused():
    out = np.zeros(F.shape, "f2")
    with pytest.raises(ValueError, match="out has type float16, which cannot hold"):
        fe_ddtv.denoise(F + 1e6, 0.1, out=out)
    assert not out.any()
