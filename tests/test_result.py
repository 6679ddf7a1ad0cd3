"""A `Result` is an ordinary dataclass, although it computes p late."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest
from support.files import samples

import fe_ddtv

IMAGE = samples((13, 18), np.float64)
COPIES = {
    "asdict": lambda result: fe_ddtv.Result(**dataclasses.asdict(result)),
    "replace": dataclasses.replace,
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "pickle": lambda result: pickle.loads(pickle.dumps(result)),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("read", [False, True])
def test_every_kind_of_copy(comm, read):
    for name, duplicate in COPIES.items():
        result = fe_ddtv.denoise(IMAGE, 0.1, comm=comm)
        if read:
            assert result.p is result.p
        twin = duplicate(duplicate(result))
        assert (twin.gap, twin.history, twin.box) == (result.gap, result.history, result.box), name
        assert [part.shape for part in twin.p] == [(14, 18), (13, 19)], name
        assert all(map(np.array_equal, (twin.u, *twin.p), (result.u, *result.p), strict=True)), name
