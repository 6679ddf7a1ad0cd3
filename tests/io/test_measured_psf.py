"""Point-spread functions as they are measured, against Gaussians in closed form."""

import warnings

import h5py
import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from PIL import Image
from scipy import ndimage, special
from support.files import field_of

from fe_ddtv.io.psf import Corrections, load_kernel

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def bead(shape, sigma, shift=0):
    """Return the light of a Gaussian that falls into each cell, with its centre at n // 2."""
    values = np.ones(())
    for n, width, move in np.broadcast(shape, sigma, shift):
        edges = (np.arange(n + 1) - 0.5 - n // 2 - move) / width
        values = np.multiply.outer(values, np.diff(special.ndtr(edges)))
    return values / values.sum()


def error(kernel, sigma, shift=0):
    """Return the share of the light that is in the wrong cell."""
    return abs(kernel - bead(kernel.shape, sigma, shift)).sum() / 2


def offset(kernel):
    return np.array(ndimage.center_of_mass(kernel)) - np.array(kernel.shape) // 2


def save(name, values, steps=None, axes=None):
    """Write values whose axes are (Z)YX, with the size of their cells in micrometres."""
    axes = axes or "ZYX"[-values.ndim :]
    if name.endswith(".npy"):
        np.save(name, values)
    elif name.endswith(".h5"):
        with h5py.File(name, "w") as file:
            file.create_dataset("x", data=values).attrs["element_size_um"] = steps
    elif name.endswith(".nii"):
        zooms = [*steps[::-1], 1, 1][:4]
        image = nibabel.Nifti1Image(values.T, np.diag(zooms))
        image.header.set_xyzt_units("micron")
        image.to_filename(name)
    elif name.endswith((".mha", ".nrrd")):
        image = sitk.GetImageFromArray(values)
        if steps:
            image.SetSpacing([step / 1000 for step in steps[::-1]])
        sitk.WriteImage(image, name)
    elif name.endswith(".ome.tif"):
        sizes = {f"PhysicalSize{a}": 1000 * h for a, h in zip("XYZ", steps[::-1], strict=False)}
        units = {f"{key}Unit": "nm" for key in sizes}
        tifffile.imwrite(name, values, metadata={"axes": axes, **sizes, **units})
    elif steps is None:
        tifffile.imwrite(name, np.float32(values), imagej=True, metadata={"axes": axes})
    else:
        header = {"axes": axes, "unit": "um"} | ({"spacing": steps[0]} if len(steps) == 3 else {})
        resolution = (1 / steps[-1], 1 / steps[-2])
        tifffile.imwrite(
            name, np.float32(values), imagej=True, resolution=resolution, metadata=header
        )


@pytest.fixture
def load(tmp_path):
    """Return the kernel for an image, and the warnings in one string."""

    def load(kernel="psf.tif", image="in.tif", flags=None, **corrections):
        field = field_of(tmp_path / image, **(flags or {}))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            values = load_kernel(kernel, field.spacing, field, Corrections(**corrections))
        return values, "\n".join(str(warning.message) for warning in caught)

    return load


@pytest.fixture
def alone(load):
    """The same for a kernel whose cells are those of the image."""

    def alone(values, **corrections):
        save("in.tif", np.zeros((8,) * values.ndim))
        save("psf.tif", values)
        return load(**corrections)

    return alone


@pytest.mark.parametrize("name", ["psf.tif", "psf.ome.tif", "psf.h5", "psf.nii", "psf.nrrd"])
@pytest.mark.parametrize(
    "steps", [(0.05, 0.05), (0.1, 0.037), (0.16, 0.16), (0.1, 0.1, 0.1), (0.5, 0.04, 0.13)]
)
def test_other_cells_are_resampled(load, name, steps):
    cells = np.array([0.3, 0.1, 0.1][-len(steps) :])
    sigma = np.array([0.7, 0.2, 0.25][-len(steps) :])
    save("in.tif", np.zeros((8,) * len(steps)), cells)
    save(name, bead(np.int_(10 * sigma / steps), sigma / steps), steps)
    kernel, said = load(name)
    assert "resampled" in said
    assert "--" not in said
    assert kernel.sum() == pytest.approx(1)
    assert kernel.min() >= 0
    assert error(kernel, sigma / cells) < 0.03


def test_a_coarse_kernel_is_not_sharpened(alone):
    coarse, fine = (np.exp(-((np.arange(-9, 10) / sigma) ** 2) / 2) for sigma in (0.75, 1.5))
    kernel, _ = alone(np.outer(coarse, coarse), scale=[2])
    profile = kernel.sum(axis=0)[len(kernel) // 2 - 9 :][:19]
    assert abs(profile - fine / fine.sum()).sum() < 0.03


@pytest.mark.parametrize("scale", [0.1, 0.37, 0.5, 1.3, 3, 20])
@pytest.mark.parametrize("shape", [(1, 6), (5, 8), (2, 3, 4)])
def test_resampling_keeps_the_centre_of_mass_of_any_kernel(alone, scale, shape):
    values = np.random.default_rng(0).random(shape, np.float32) ** 8
    kernel, _ = alone(values, scale=[scale])
    assert kernel.sum() == pytest.approx(1)
    assert offset(kernel) == pytest.approx(scale * offset(np.float64(values)), abs=1e-6)


def test_a_plane_is_resampled_within_the_planes_of_a_stack(load):
    save("in.tif", np.zeros((4, 8, 8)), (0.3, 0.1, 0.1))
    save("in.nii", np.zeros((4, 8, 8)), (0.3, 0.1, 0.1))
    save("psf.tif", bead((41, 41), (3, 4)), (0.05, 0.05))
    assert error(load()[0], (1, 1.5, 2)) < 0.001
    assert error(load(image="in.nii")[0], (2, 1.5, 1)) < 0.001


@pytest.mark.parametrize(
    ("image", "kernel"), [(None, (0.05, 0.05)), ((0.1, 0.1), None), ((0.1, 0.1), (0.1003, 0.1))]
)
def test_unknown_or_equal_cells_are_left_alone(load, image, kernel):
    save("in.tif", np.zeros((8, 8)), image)
    save("psf.tif", bead((9, 9), 1), kernel)
    values, said = load()
    assert said == ""
    assert np.allclose(values, bead((9, 9), 1))


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_a_print_resolution_is_no_cell_size(load, suffix):
    Image.new("L", (8, 8)).save("in.jpg", dpi=(300, 300))
    Image.fromarray(np.uint8(255 * np.eye(5))).save(f"psf.{suffix}", dpi=(72, 72))
    kernel, said = load(f"psf.{suffix}", "in.jpg")
    assert said == ""
    assert np.allclose(kernel, np.eye(5) / 5)


@pytest.mark.parametrize(
    ("name", "steps", "scale"),
    [
        ("psf.mha", None, "3333,1e+04,1e+04"),
        ("psf.tif", (0.1, 0.1), "3.333,1,1"),
        ("psf.tif", (300, 100, 100), "1000,1000,1000"),
    ],
)
def test_a_default_size_or_a_wrong_unit_is_not_believed(load, name, steps, scale):
    save("in.tif", np.zeros((8, 8, 8)), (0.3, 0.1, 0.1))
    save(name, bead((9, 9, 9), 1), steps)
    kernel, said = load(name)
    assert f"--kernel-scale {scale}" in said
    assert np.allclose(kernel, bead((9, 9, 9), 1))
    assert load(name, scale=[1])[1] == ""


def test_a_size_that_the_flag_spacing_overrules_is_unknown(load):
    save("in.tif", np.zeros((8, 8, 8)), (0.3, 0.1, 0.1))
    save("psf.tif", bead((15, 31, 31), (1.5, 3, 3)), (0.2, 0.05, 0.05))
    assert error(load(flags={"spacing": (2, 1, 1)})[0], 1.5) < 0.001
    assert error(load(flags={"spacing": (3, 1, 1)})[0], (1, 1.5, 1.5)) < 0.01


def test_axes_keep_their_stored_order_unless_the_sizes_say_otherwise(load):
    values = bead((9, 7, 7), (2, 1, 1))
    save("psf.nii", values.T, (0.1, 0.1, 0.3))
    for steps in (None, (0.3, 0.1, 0.1)):
        save("in.tif", np.zeros((8, 8, 8)), steps)
        kernel, said = load("psf.nii")
        assert np.allclose(kernel, values)
        assert "as it is stored" in said


@pytest.mark.parametrize(
    ("shape", "sigma", "shift"),
    [
        ((31, 31), 1.5, (5, 0)),
        ((32, 20), (2, 3), (-3.4, 1.3)),
        ((11, 11), 0.8, (0, 1)),
        ((31, 21, 21), (3, 1.2, 1.2), (4, 0, 0)),
    ],
)
@pytest.mark.parametrize("floor", [0, 100])
def test_a_bead_off_centre(alone, shape, sigma, shift, floor):
    values = bead(shape, sigma, shift)
    values = np.random.default_rng(0).normal(floor + 3000 * values / values.max(), floor / 10)
    kernel, said = alone(values)
    assert np.allclose(kernel, values / values.sum())
    assert "--centre-kernel" in said
    assert ("--subtract-kernel-offset" in said) == (floor > 0)
    kernel, said = alone(values, centre=True, subtract_offset=floor > 0)
    assert said == ""
    assert error(kernel, sigma) < 0.04


@pytest.mark.parametrize("shape", [(15, 15), (64, 64), (21, 33, 33)])
@pytest.mark.parametrize(("peak", "limit"), [(300, 0.15), (5000, 0.04)])
def test_a_floor_with_shot_noise_and_a_hot_pixel(alone, shape, peak, limit):
    values = bead(shape, 1.5)
    counts = np.random.default_rng(0).poisson(100 + peak * values / values.max())
    counts.flat[3] += 40
    said = alone(counts)[1]
    assert "--subtract-kernel-offset" in said
    assert "--centre-kernel" not in said
    kernel, said = alone(counts, subtract_offset=True)
    assert kernel.min() == 0
    assert error(kernel, 1.5) < limit


def shake(seed):
    """Return the path of a camera whose velocity wanders, starting at the kernel's centre."""
    rng = np.random.default_rng(seed)
    path = rng.normal(size=(2, 300)).cumsum(axis=1).cumsum(axis=1)
    path *= 12 / abs(path).max()
    counts, *_ = np.histogram2d(*path, bins=31, range=[(-15.5, 15.5)] * 2)
    return ndimage.gaussian_filter(counts, 0.4 * (seed % 3))


def on_purpose():
    y, x = np.ogrid[-10:11, -10:11]
    r = np.hypot(y, x)
    corner = [(0, 8), (0, 6)]
    yield from (np.eye(9), np.pad(np.eye(5), corner), np.pad(np.ones((1, 7)), corner))
    yield ndimage.gaussian_filter(np.pad(np.eye(9), [(3, 9), (3, 9)]), 0.8)
    yield np.exp(-x / 3) * (x >= 0) * np.exp(-(y**2) / 2)
    yield from (np.ones((8, 8)), np.pad(np.ones((4, 4)), corner), np.pad([[1.0]], corner))
    yield from (load_kernel(f"box:{width}", (1,) * n) for width in (2, 6, 8) for n in (2, 3))
    yield from (np.pad((radius - r).clip(0, 1), corner) for radius in (2, 3.5, 8))
    yield from (bead((n, n), 1.5, shift) for n in (4, 8, 16) for shift in (0, -0.5, -1))
    yield from (bead((n, n), sigma) for n in (3, 7, 15) for sigma in (0.5, 2, 5, 20))
    yield from ((1 + (r / 2) ** 2) ** -power for power in (1, 1.5, 3))
    yield (special.j1(r + 1e-9) / (r + 1e-9)) ** 2
    yield np.array([[0, -1, 0], [-1, 5, -1], [0, -1, 0]])
    yield from map(shake, range(30))


def test_other_kernels_draw_no_warning(alone):
    said = [alone(values)[1] for values in on_purpose()]
    assert {number: text for number, text in enumerate(said) if text} == {}


def test_any_kernel_can_be_centred(alone):
    kernel, _ = alone(np.pad(np.eye(5), [(0, 8), (0, 6)]), centre=True)
    assert np.allclose(kernel, np.eye(5) / 5)


CHANNELS = np.stack([3 * bead((11, 11), 1), 50 * bead((11, 11), 1.6)])
EACH = CHANNELS / [[[3]], [[50]]]


@pytest.mark.parametrize(
    ("axes", "shape", "expected"),
    [
        ("CYX", (2, 8, 8), EACH),
        ("TCYX", (3, 2, 8, 8), EACH),
        ("ZCYX", (5, 2, 8, 8), EACH[None]),
    ],
)
def test_each_channel_has_its_kernel(load, axes, shape, expected):
    save("in.tif", np.zeros(shape), axes=axes)
    save("psf.tif", CHANNELS, axes="CYX")
    kernel, said = load()
    assert (kernel.shape, said) == (expected.shape, "")
    assert np.allclose(kernel, expected)


def test_channels_of_a_colour_picture_and_of_an_array(load):
    colours = np.random.default_rng(0).integers(1, 255, (3, 5, 3), np.uint8)
    Image.new("RGB", (8, 8)).save("in.png")
    Image.fromarray(colours).convert("RGBA").save("psf.png")
    np.save("psf.npy", colours)
    for name in ("psf.png", "psf.npy"):
        assert np.allclose(load(name, "in.png")[0], colours / colours.sum(axis=(0, 1)))


def test_channels_are_corrected_one_by_one(load):
    save("in.tif", np.zeros((4, 2, 8, 8)), (0.2, 0.1, 0.1), "ZCYX")
    first = 1 + 1e4 * bead((21, 41, 41), (2, 2, 2), (0, 4, 0))
    second = 7 + 1e5 * bead((21, 41, 41), (2, 3, 3), (-2, 0, 0))
    save("psf.tif", np.stack([first, second], 1), (0.2, 0.05, 0.05), "ZCYX")
    assert "channel 1 of the kernel psf.tif has its bead 2.0 cells" in load()[1]
    kernel, _ = load(centre=True, subtract_offset=True)
    assert error(kernel[:, 0], (2, 1, 1)) < 0.01
    assert error(kernel[:, 1], (2, 1.5, 1.5)) < 0.01


@pytest.mark.parametrize(
    ("axes", "shape", "count"),
    [("CYX", (3, 8, 8), 3), ("ZCYX", (5, 3, 8, 8), 3), ("YX", (8, 8), 1), ("ZYX", (5, 8, 8), 1)],
)
def test_other_counts_of_channels_are_refused(load, axes, shape, count):
    save("in.tif", np.zeros(shape), axes=axes)
    save("psf.tif", CHANNELS, axes="CYX")
    with pytest.raises(ValueError, match=f"has 2 channels, but the image has {count}"):
        load()


def test_a_stack_that_is_labelled_as_channels_is_still_a_stack(load):
    save("in.tif", np.zeros((5, 8, 8)))
    save("psf.tif", bead((7, 7, 7), 1), axes="CYX")
    kernel, said = load()
    assert np.allclose(kernel, bead((7, 7, 7), 1))
    assert "taken for its depth" in said
    save("in.tif", np.zeros((2, 8, 8)), axes="CYX")
    save("psf.tif", CHANNELS, axes="CYX")
    assert np.allclose(load(flags={"channel_axis": "none"})[0], CHANNELS / 53)


@pytest.mark.parametrize(
    ("values", "corrections", "message"),
    [
        (np.ones((9, 9)), {"subtract_offset": True}, "nothing of the kernel psf.tif is left"),
        (np.eye(3), {"scale": [1, 2, 3]}, "--kernel-scale has 3 values"),
        (np.eye(3), {"scale": [1e6]}, "too large"),
    ],
)
def test_corrections_that_cannot_be_made(alone, values, corrections, message):
    with pytest.raises(ValueError, match=message):
        alone(values, **corrections)
