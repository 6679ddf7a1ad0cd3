"""Solves by blocks, against those in memory and against NumPy."""

import os
import re
import tracemalloc
from contextlib import closing

import h5py
import numpy as np
import pytest
import zarr
from support.grids import energy, picture
from support.norms import Doubled
from support.solving import TVS, denoise

import fe_ddtv
from fe_ddtv.parallel import Ranks
from fe_ddtv.regularisers import Isotropic
from fe_ddtv.streaming.scratch import Scratch
from fe_ddtv.streaming.tiling import Tiling
from fe_ddtv.streaming.transfer import Transfer

VOLUME, IMAGE = picture((44, 40, 36)).astype(np.float32), picture((150, 130))
COLOUR = np.stack([picture((110, 100), k, 0.03 * 3**k) for k in range(3)], axis=-1)


def by_blocks(f, weight=0.1, memory="600K", dtype=None, **given):
    out = np.full(f.shape, np.nan, dtype or f.dtype)
    result = denoise("auto", f, weight, out=out, memory=memory, **given)
    assert result.u is out and result.p is None
    return result


def assert_agree(ours, exact, rtol=1e-4):
    """The gap is true, and bounds the distance from the minimiser."""
    assert ours.converged and ours.gap <= rtol
    assert ours.energy * (1 - ours.gap - 1e-14) <= exact.energy
    assert exact.energy * (1 - exact.gap - 1e-14) <= ours.energy


def shared_file(comm, folder, name, shape, dtype):
    path = comm.bcast(folder / name)
    if comm.rank == 0:
        np.lib.format.open_memmap(path, "w+", dtype, shape)
    comm.Barrier()
    return np.load(path, "r+")


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("weight", "tv"), [(0.05, TVS[0]), (0.2, TVS[0]), (0.8, TVS[0]), (0.05, TVS[1]), (0.8, TVS[1])]
)
def test_a_volume_is_within_its_gap_and_has_no_seam(weight, tv, comm, tmp_path, monkeypatch):
    tilings, within = [], Tiling.within
    monkeypatch.setattr(Tiling, "within", lambda *a: tilings.append(within(*a)) or tilings[-1])
    out = shared_file(comm, tmp_path, "out.npy", VOLUME.shape, np.float32)
    memory = 2.6e6 if comm.size == 1 else 1.7e6
    if tv == "isotropic":  # which needs half as much
        memory *= 0.48
    ours = denoise("auto", VOLUME, weight, tv=tv, out=out, memory=memory, comm=comm)
    exact = denoise("auto", VOLUME.astype(float), weight, tv=tv, rtol=2e-6)
    assert_agree(ours, exact)
    assert ours.energy == pytest.approx(energy(out, VOLUME, weight, tv), rel=1e-10)
    error = out - exact.u
    assert np.linalg.norm(error) <= sum(np.sqrt(2 * r.gap * r.energy) for r in (ours, exact))

    assert len(blocks := tilings[-1].blocks()) >= 4
    for axis in range(3):
        layers = np.sqrt(np.mean(np.moveaxis(error, axis, 0) ** 2, axis=(1, 2)))
        cuts = {block[axis].start + k for block in blocks for k in (-1, 0) if block[axis].start}
        if cuts:
            assert layers[list(cuts)].mean() <= 1.25 * np.delete(layers, list(cuts)).max()
    comm.Barrier()
    assert os.listdir(os.path.dirname(out.filename)) == ["out.npy"]


HOLES = np.random.default_rng(0).random(COLOUR.shape) < 0.02
HOLES[20:95, :70] = True
SPIKES = np.where(np.random.default_rng(1).random(IMAGE.shape) < 0.002, 1e6, IMAGE)
CASES = {
    "signal": (picture((30_000,)), {"weight": 0.5}),
    "four axes": (picture((30, 6, 18, 19)), {"weight": 0.04, "memory": "3650K"}),
    "a cut third axis": (picture((30, 6, 18, 19)), {"weight": 0.04, "memory": "3300K"}),
    "thin": (picture((2, 3000, 3)), {"spacing": (1, 1, 1)}),
    "spacing": (IMAGE, {"spacing": (3, 0.5), "tv": "isotropic", "memory": "450K"}),
    "bounds": (IMAGE, {"bounds": (0.2, 0.6)}),
    "offset": (IMAGE + 1e6, {}),
    "outliers": (SPIKES, {}),
    "integers": ((IMAGE.clip(0, 1) * 255).astype(np.uint8), {"dtype": float}),
    "channels": (np.moveaxis(COLOUR, -1, 1), {"channel_axis": 1, "tv": "isotropic"}),
    "no data": (np.ma.array(IMAGE[:110, :100], mask=HOLES[..., 0]), {"tv": "isotropic"}),
    "no data in a channel": (np.ma.array(COLOUR, mask=HOLES), {"channel_axis": -1, "memory": "2M"}),
    "automatic": (COLOUR, {"weight": None, "channel_axis": -1, "bounds": (0, 1), "memory": "2M"}),
    "photons": (
        np.random.default_rng(0).poisson(60 * picture((260, 250), sigma=0)) / 60,
        {"weight": None, "memory": "3M"},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_each_model_has_the_answer_that_it_has_in_memory(name):
    f, given = CASES[name]
    ours = by_blocks(f, **given)
    given = {key: value for key, value in given.items() if key not in ("memory", "dtype")}
    exact = denoise("auto", f, **given, rtol=1e-6)
    assert ours.weight == pytest.approx(exact.weight, rel=1e-6)
    assert_agree(ours, exact)
    errors = (ours.u - np.ma.getdata(exact.u)) / np.maximum(np.abs(ours.u), 1)
    assert np.sqrt(np.mean(errors**2)) < 1e-3
    assert np.array_equal(ours.u[np.ma.getmaskarray(f)], np.ma.getdata(f)[np.ma.getmaskarray(f)])
    assert name != "photons" or ours.noise.exponent > 0
    assert name != "automatic" or np.ptp(ours.noise.scales) > 0


@pytest.mark.parallel([2, 4])
@pytest.mark.parametrize("name", ["spacing", "no data", "photons"])
def test_ranks_share_each_block(name, comm, tmp_path):
    f, given = CASES[name]
    out = shared_file(comm, tmp_path, "out.npy", f.shape, float)
    given = {key: value for key, value in given.items() if key != "memory"}
    memory = f.size * (24 if name == "spacing" else 48) / comm.size
    ours = denoise("auto", f, **given, out=out, memory=memory, comm=comm)
    exact = denoise("auto", f, **given, rtol=1e-6)
    assert_agree(ours, exact)
    assert ours.p is None and np.sqrt(np.mean((out - np.ma.getdata(exact.u)) ** 2)) < 1e-3


@pytest.mark.parametrize("tv", TVS)
def test_the_gap_is_true_after_every_sweep_and_reaches_any_tolerance(tv):
    exact = denoise("auto", IMAGE, 0.1, tv=tv, rtol=1e-8)
    for sweeps in (1, 2, 3):
        ours = by_blocks(IMAGE, tv=tv, stop="none", max_it=sweeps, overlap=1, sub_max_it=10)
        assert ours.energy == pytest.approx(energy(ours.u, IMAGE, 0.1, tv), rel=1e-12)
        assert not ours.converged and 0 < ours.energy - exact.energy <= ours.gap * ours.energy
    memory = "700K" if tv == "isotropic" else "1400K"
    assert_agree(by_blocks(IMAGE, tv=tv, rtol=2e-7, memory=memory), exact, 2e-7)


def test_the_gap_is_that_of_the_rounded_answer():
    ours = by_blocks(IMAGE + 30, dtype=np.float32)
    assert ours.energy == pytest.approx(energy(ours.u, IMAGE + 30, 0.1), rel=1e-12)
    with pytest.warns(fe_ddtv.ConvergenceWarning, match="max_it"):
        assert by_blocks(IMAGE + 4, dtype=np.float16, max_it=3).gap > 1e-4


class Counted:
    """An array that notes the boxes that are written to it."""

    def __init__(self, like, chunks=None):
        self.shape, self.dtype, self.boxes, self.chunks = like.shape, like.dtype, [], chunks

    def __setitem__(self, box, values):
        self.boxes.append(box)


def test_later_sweeps_visit_only_where_the_gap_is():
    f = picture((400, 300))
    f[100:] = 0.3
    out, counts = Counted(f), []
    denoise("auto", f, 0.4, out=out, memory="1M", monitor=lambda _: counts.append(len(out.boxes)))
    assert len(counts) > 1 and np.diff(counts).mean() < counts[0] / 2


@pytest.mark.parametrize("shape", [(70,), (31, 45), (25, 9, 30)])
def test_the_scratch_file_gives_one_cover_what_the_other_wrote(shape, tmp_path):
    tiling = Tiling(shape, tuple(min(n, 10) for n in shape), 3)
    state = np.random.default_rng(0).random((1 + len(shape), 2, *shape))
    with closing(Scratch(tmp_path, tiling, 2, state.dtype, Ranks(None), 0)) as scratch:
        for block in tiling.blocks():
            scratch.write(block, state[..., *block], True)
        for block in tiling.blocks(shifted=True):
            patch = tiling.grown(block, 2, 1)
            assert np.array_equal(scratch.read(patch, block), state[..., *patch])


def test_a_regulariser_object_goes_by_blocks_as_its_name_does():
    ours, named = (by_blocks(IMAGE, 0.8, "450K", tv=tv) for tv in (Isotropic(), "isotropic"))
    assert ours.converged and ours.iterations > 1
    np.testing.assert_array_equal(ours.u, named.u)


def test_cuts_follow_chunks_that_are_smaller_than_a_block():
    out = Counted(f := picture((700, 500)), (64, 64))
    denoise("auto", f, 0.02, out=out, memory="9M", stop="none", max_it=1)
    assert len(out.boxes) > 3 and all(side.start % 64 == 0 for box in out.boxes for side in box)


@pytest.mark.parametrize("given", [{}, {"tv": "isotropic"}, {"weight": 0.01}, {"bounds": (0, 0.5)}])
def test_the_arrays_stay_within_the_budget(given):
    f = picture((400, 300)).astype(np.float32)
    by_blocks(f, **given, memory="2M")  # compiles
    out = Counted(f)
    tracemalloc.start()
    denoise("auto", f, **{"weight": 0.1} | given, out=out, memory="2M")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 2**19 < peak < 2**21


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"memory": "10K"}, r"too small: one block needs \d+.\d kB"),
        ({"memory": "much"}, "expected a size"),
        ({"out": None}, r"needs about \d.\d MB .* without out"),
        ({"out": IMAGE}, "out must not be the same"),
        ({"fidelity": "l1"}, r"needs about \d.\d MB .* other than L2"),
        ({"weight": 0 * IMAGE}, "a weight for each cell"),
        ({"tv": Doubled(), "memory": "450K"}, "with a regulariser of your own"),
        ({"method": "fista"}, "with ddtv_type fista"),
        ({"call": fe_ddtv.inpaint}, r"needs about \d.\d MB"),
        ({"weight": -1}, "not negative"),
        ({"f": np.where(IMAGE > 1.2, np.nan, IMAGE)}, "NaN"),
    ],
)
def test_refusals_come_before_anything_is_written(given, message):
    out = Counted(IMAGE)
    with pytest.raises(ValueError, match=message):
        denoise(**{"f": IMAGE, "out": out, "memory": "600K"} | given)
    assert not out.boxes


def test_too_little_disk_is_refused_with_the_size(tmp_path):
    huge = np.broadcast_to(np.float32(0), (2**15,) * 3)
    with pytest.raises(ValueError, match=rf"needs \d+.\d TB of disk in {tmp_path}"):
        denoise("auto", huge, out=Counted(huge), memory="1G", scratch=tmp_path)
    assert not os.listdir(tmp_path)


def test_what_fits_is_solved_as_ever_and_a_batch_keeps_no_p():
    assert np.array_equal(denoise("auto", IMAGE, memory="1G").u, denoise("auto", IMAGE).u)
    stack = by_blocks(VOLUME, axes=(1, 2))
    assert np.abs(stack.u - denoise("auto", VOLUME, axes=(1, 2)).u).max() < 0.02


def test_another_local_solver_and_a_view(capsys):
    ours = by_blocks(IMAGE, memory="1000K", sub_type="fista", rtol=1e-3, view=True)
    assert_agree(ours, denoise("auto", IMAGE, rtol=1e-6), 1e-3)
    assert "one at a time" in (printed := capsys.readouterr().out) and "type: fista" in printed


def test_an_out_that_is_the_image_by_another_name_is_refused(tmp_path):
    np.save(path := tmp_path / "a.npy", [IMAGE, IMAGE])
    mapped, on_disk, in_memory = np.load(path, "r+"), zarr.group(tmp_path / "g"), zarr.group()
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for group in (file, on_disk, in_memory):
            group["a"], group["b"] = IMAGE, 0 * IMAGE
        file["link"] = file["a"]
        for image, out in [
            (np.asarray(np.load(path, "r"))[1], mapped[1]),
            (file["a"], file["link"]),
            (zarr.open_array(tmp_path / "g/a"), on_disk["a"]),
            (in_memory["a"], in_memory["a"]),
        ]:
            with pytest.raises(ValueError, match="must not be the same"):
                denoise("auto", image, out=out, memory="600K")
        pairs = [(group["a"], group["b"]) for group in (file, in_memory)]
        for image, out in [(np.load(path, "r")[0], mapped[1]), (mapped[0], mapped[1]), *pairs]:
            result = denoise("auto", image, 0.02, out=out, memory="1000K")
            assert result.p is None and result.energy == pytest.approx(energy(out[:], IMAGE, 0.02))


@pytest.mark.parallel(2)
def test_ranks_need_an_out_that_they_share(comm):
    with pytest.raises(ValueError, match="all ranks have open"):
        by_blocks(IMAGE, memory="400K", comm=comm)


@pytest.mark.parametrize("order", "CF")
def test_a_memory_map_does_not_become_resident(order, tmp_path):
    def resident():
        with open("/proc/self/smaps") as file:
            return int(re.search(r"a\.npy\n.*?Rss: *(\d+)", file.read(), re.S)[1]) * 1024

    class Watched(np.memmap):
        def __array_finalize__(self, source):
            super().__array_finalize__(source)
            seen.append(resident())

    np.save(tmp_path / "a.npy", np.zeros((200, 200, 200), "f4", order))
    seen, mapped = [], np.load(tmp_path / "a.npy", "r")
    transfer = Transfer(mapped.view(Watched), None, None, mapped.dtype, Ranks(), 10**5)
    assert transfer.read((slice(0, 200),) * 3).size == 200**3
    assert len(seen) > 4 and max(*seen, resident()) < mapped.nbytes / 3


def test_the_budget_that_a_refusal_names_is_enough():
    f, given = CASES["photons"][0], {"weight": None, "stop": "none", "max_it": 1}
    with pytest.raises(ValueError, match="up to") as refusal:
        by_blocks(f, **given, memory="20K")
    assert by_blocks(f, **given, memory=re.search(r"up to (.*B)", str(refusal.value))[1]).gap < 0.1
    sharded = zarr.create_array({}, shape=f.shape, dtype=float, chunks=(8, 8), shards=(256, 256))
    with pytest.raises(ValueError, match=r"needs 1.\d MB"):
        denoise("auto", f, out=sharded, memory="1M")


def test_the_lowest_float_is_data_and_a_stall_names_its_cause():
    f = np.where(HOLES[..., 0], np.finfo("f4").min, IMAGE[:110, :100]).astype("f4")
    ours, exact = by_blocks(f, memory="400K"), denoise("auto", f)
    assert ours.converged and np.abs(ours.u - exact.u)[~HOLES[..., 0]].mean() < 1e-3
    with pytest.warns(fe_ddtv.ConvergenceWarning, match="try more memory"):
        by_blocks(IMAGE, 1000, sub_max_it=20)


@pytest.mark.parametrize("levels", [[0.37], [0.1, 1e6 + 0.7]])
@pytest.mark.parametrize("masked", [False, True])
def test_a_constant_image_is_its_own_answer(levels, masked):
    f = np.zeros((140, 45, 1)) + levels
    image = np.ma.array(f, mask=np.zeros(f.shape, bool) | (np.arange(45) < 4 * masked)[:, None])
    result = by_blocks(image, memory=3e5 * len(levels), channel_axis=-1)
    assert result.converged and result.energy == 0
    assert np.array_equal(result.u, f)
