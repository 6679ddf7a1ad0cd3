"""A space refuses arrays that a kernel would read or write beyond their ends."""

from dataclasses import replace

import numpy as np
import pytest

import fe_ddtv
from fe_ddtv.domain import Objective
from fe_ddtv.parallel import ThreadPool

DOMAIN = fe_ddtv.GridDomain((8, 6), (2, 2))
SPACE = DOMAIN.space
U, P = SPACE.cells(), SPACE.faces()
ROF = Objective(g=SPACE.cells(), bound=0.1)
STEP = np.array([[0.1, 0.1, 1.0, 0.0]])
TEAM = ThreadPool()
FROZEN = np.broadcast_to(P, P.shape)
(JOINED,) = DOMAIN.joined_subdomains()

CALLS = {
    "a short out of grad": lambda: SPACE.grad(U, out=SPACE.cells()),
    "a short out of div": lambda: SPACE.div(P, out=U[:, :4]),
    "a read-only out": lambda: SPACE.grad(U, out=FROZEN),
    "an out of bytes": lambda: SPACE.grad(U, out=np.zeros(P.shape, np.uint8)),
    "a short p": lambda: SPACE.div(P[:1]),
    "short data": lambda: SPACE.sweep(replace(ROF, g=U[:, :4]), (U, U.copy(), P, P), STEP, TEAM),
    "a short state": lambda: SPACE.sweep(ROF, (U, U[:, :4], P, P), STEP, TEAM),
    "a read-only state": lambda: SPACE.sweep(ROF, (U, U.copy(), FROZEN, FROZEN), STEP, TEAM),
    "a short bound": lambda: SPACE.measure(replace(ROF, bound=U), U, P, None, TEAM),
    "a part beyond the grid": lambda: SPACE.measure(ROF, U, P, np.s_[0:9, 0:6], TEAM),
    "short labels": lambda: SPACE.label(0.1, U, P, 0.1, SPACE.whole, np.zeros(8, int)),
    "a short target of a patch": lambda: JOINED.place(JOINED.restrict(U), U[:, :4].copy()),
    "a short source of a patch": lambda: JOINED.restrict(U[:, :4].copy()),
}


@pytest.mark.parametrize("name", CALLS)
def test_is_refused(name):
    with pytest.raises((TypeError, ValueError), match=r"shape|read-only|float32"):
        CALLS[name]()


def test_integers_are_differenced_as_floats():
    u = np.arange(48, 0, -1, dtype=np.uint8).reshape(1, 8, 6)
    assert np.array_equal(SPACE.grad(u), SPACE.grad(u.astype(float)))
