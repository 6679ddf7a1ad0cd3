"""A result on masked data starts the next solve as well as any other does."""

import numpy as np
import pytest
from support.grids import picture

import fe_ddtv

F = np.stack([picture((30, 26), seed) for seed in range(2)])
STRIPE = np.broadcast_to(np.arange(26) < 7, F.shape)
MASKS = {"whole cells": STRIPE, "one channel": STRIPE & np.array([True, False])[:, None, None]}


@pytest.mark.parametrize("junk", [-9999, np.nan])
@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("into_out", [False, True])
def test_a_denoising_needs_no_step(junk, mask, into_out):
    image = np.ma.array(np.where(MASKS[mask], junk, F), mask=MASKS[mask])
    out = np.zeros(F.shape) if into_out else None
    first = fe_ddtv.denoise(image, 0.07, channel_axis=0, out=out)
    again = fe_ddtv.denoise(image, 0.07, channel_axis=0, initial=first)
    assert first.iterations > 0 == again.iterations
    assert again.energy == pytest.approx(first.energy, rel=1e-6)


def test_nor_does_a_deblurring():
    image = np.ma.array(np.where(STRIPE, -9999, F), mask=STRIPE)[0, :, 5:]
    kernel = np.array([[0.1, 0.8, 0.1]])
    first = fe_ddtv.deblur(image, kernel, 0.05)
    assert first.iterations > 0 == fe_ddtv.deblur(image, kernel, 0.05, initial=first).iterations
