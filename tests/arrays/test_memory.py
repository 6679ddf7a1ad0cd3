"""The estimate of a solve's memory against its measured peak, and the budget that it keeps."""

import re
import tracemalloc
from functools import partial

import numpy as np
import pytest
from support.grids import picture

from fe_ddtv import deblur, denoise, inpaint, reconstruct, segment

RNG = np.random.default_rng(0)
F = picture((300, 280)).astype(np.float32)
VOLUME = picture((44, 44, 44))
COLOUR = np.stack([picture((150, 200), k) for k in range(3)], axis=-1).astype(np.float32)
COUNTS = RNG.poisson(200 * picture((520, 500), sigma=0)).astype(np.float32)
HOLES = RNG.random(F.shape) < 0.3
MASKED = np.ma.array(F, mask=np.broadcast_to(np.arange(280) < 5, F.shape).copy())
UNEVEN = RNG.uniform(0.5, 1.5, F.shape).astype(np.float32)
KERNEL = np.ones((3, 3)) / 9


def halve(x):
    return x[::2] + x[1::2]


class Halving:
    """Adds each two pixels."""

    shape = (F.size // 2, F.size)
    matvec = staticmethod(halve)
    rmatvec = staticmethod(partial(np.repeat, repeats=2))


MODELS = {
    "plain": partial(denoise, F, 0.1),
    "isotropic volume": partial(denoise, VOLUME, 0.1, tv="isotropic"),
    "tight": partial(denoise, F, 0.05, rtol=1e-7),
    "offset": partial(denoise, F + 100, 0.1),
    "channels": partial(denoise, COLOUR, 0.1, channel_axis=-1),
    "complex": partial(denoise, F + 1j * F[::-1], 0.1),
    "masked": partial(denoise, MASKED, 0.1),
    "weights": partial(denoise, F, 0.1 * UNEVEN),
    "data weight": partial(denoise, F, 0.1, data_weight=UNEVEN),
    "bounds": partial(denoise, F, 0.1, bounds=(0.1, 0.8)),
    "outliers": partial(denoise, np.where(RNG.random(F.shape) < 0.001, 1e4, F), 0.1),
    "counts": partial(denoise, COUNTS),
    "l1": partial(denoise, F, 0.6, fidelity="l1"),
    "poisson": partial(denoise, COUNTS[:300, :300].copy(), 0.1, fidelity="poisson"),
    "inpaint": partial(inpaint, F, HOLES),
    "segment": partial(segment, F),
    "deblur": partial(deblur, F, KERNEL, 0.05, rtol=0.03),
    "reconstruct": partial(reconstruct, halve(F.ravel()), Halving(), F.shape, 0.1, rtol=0.03),
}


def peak(call):
    """Return the most bytes that a call holds, once its kernels are compiled."""
    call()
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def within(call, room, **arguments):
    """Return the call with a budget that leaves its arrays so much room."""
    budget = room if room <= 2**24 else room + 320 * 2**20
    return partial(call, solver_parameters={"ddtv_memory": float(budget)}, **arguments)


@pytest.mark.parametrize("name", MODELS)
def test_the_estimate_lies_between_the_peak_and_half_as_much_again(name):
    call = MODELS[name]
    measured = peak(call)
    with pytest.raises(ValueError, match="needs about .* cannot go block by block"):
        within(call, measured)()
    assert within(call, 1.5 * measured)().converged


@pytest.mark.parametrize("image", [MASKED, COUNTS], ids=["masked", "counts"])
def test_data_that_would_fit_if_it_were_plain_goes_by_blocks(image):
    weight = 0.1 if image is MASKED else None
    plain = picture(image.shape).astype(np.float32)
    room = 0.97 * peak(partial(denoise, image, weight))
    out = np.zeros(image.shape, np.float32)
    assert within(denoise, room)(plain, weight, out=out).p is not None
    call = within(partial(denoise, image, weight), room, out=out)
    assert call().p is None
    assert peak(call) <= room


@pytest.mark.parametrize("keeps", [False, True])
@pytest.mark.parametrize("weight", [0.1, None])
@pytest.mark.parametrize("call", [denoise, inpaint])
def test_a_batch_keeps_the_budget(call, weight, keeps):
    frames = picture((60, 64, 64)).astype(np.float32)
    if call is inpaint:
        frames[:, ::3, ::2] = np.nan
    room = 8e6 if keeps else 3e6
    out = None if keeps else np.zeros_like(frames)
    assert peak(within(partial(call, frames, weight=weight), room, axes=(1, 2), out=out)) <= room


def test_a_batch_is_refused_if_its_result_or_a_member_does_not_fit():
    frames = np.broadcast_to(F, (4, *F.shape))
    with pytest.raises(ValueError, match="the result needs about .* give out"):
        within(denoise, 3e6)(frames, 0.1, axes=(1, 2))
    with pytest.raises(ValueError, match="this solve needs about"):
        within(denoise, 6e6)(frames, 0.1, axes=(1, 2))


def test_what_cannot_fit_is_refused_before_anything_is_read():
    class Unread:
        shape = (10**5, 10**5)
        dtype = np.dtype(np.float32)

        def __setitem__(self, key, values):
            pytest.fail("nothing is to be written")

    batch = partial(denoise, axes=(0, 1), out=Unread())
    for call in (segment, inpaint, partial(deblur, kernel=KERNEL), batch):
        with pytest.raises(ValueError, match=r"needs about \d+\.\d [GT]B"):
            within(call, 1e9)(Unread())


@pytest.mark.parallel(2)
def test_ranks_refuse_together_what_only_one_of_them_sees(comm):
    mask = np.zeros(F.shape, bool)
    mask[:3, :3] = True
    with pytest.raises(ValueError) as refusal:
        within(denoise, 1e5)(F, 0.1, comm=comm)
    room = 1.05e6 * float(re.search(r"needs about (\S+) MB", str(refusal.value))[1])
    assert within(denoise, room)(F, 0.1, comm=comm).converged
    with pytest.raises(ValueError, match="needs about"):
        within(denoise, room)(np.ma.array(F, mask=mask), 0.1, comm=comm)
