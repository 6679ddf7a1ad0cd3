"""NIfTI, .npy, HDF5, Zarr and folders of slices, and conversion between formats."""

import json
import sys

import h5py
import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from support.files import copy, field_of, samples

VOLUME = samples((5, 6, 7), np.uint16)
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:JPEG is lossy")


def saved(folder, data):
    np.save(folder / "in.npy", data)
    return folder / "in.npy"


@pytest.mark.parametrize("name", ["in.nii", "IN.NII.GZ"])
@pytest.mark.parametrize("scaling", [(1, 0), (0.3, -1024)])
def test_nifti_keeps_samples_scaling_and_affine(tmp_path, name, scaling):
    affine = np.array([[0, -0.5, 0, 9], [0.5, 0, 0, -4], [0, 0, 2, 1], [0, 0, 0, 1]])
    data = samples((5, 6, 3), np.int16)
    image = nibabel.Nifti1Image(data, affine)
    image.header.set_slope_inter(*scaling)
    image.to_filename(tmp_path / name)
    true = nibabel.load(tmp_path / name).get_fdata()
    field = field_of(tmp_path / name)
    assert (field.spacing, field.channel_axis) == ((1, 1, 4), None)
    assert np.allclose(field[...], true)

    written = nibabel.load(copy(tmp_path / name, "out.nii.gz"))
    assert written.get_data_dtype() == np.int16
    assert np.array_equal(written.get_fdata(), true)
    assert np.array_equal(written.affine, affine)
    with pytest.warns(UserWarning, match="cannot hold the spacing or the affine"):
        assert np.allclose(np.load(copy(tmp_path / name, "out.npy")), true)


@pytest.mark.parametrize(("length", "channel_axis"), [(1, None), (2, 3)])
def test_a_fourth_nifti_axis_holds_channels_if_the_solve_couples_them(
    tmp_path, length, channel_axis
):
    data = samples((5, 6, 7, length), np.float32)
    nibabel.Nifti1Image(data, np.eye(4)).to_filename(tmp_path / "in.nii")
    field = field_of(tmp_path / "in.nii", couples=True)
    assert (field.grid, field.channel_axis) == ((5, 6, 7), channel_axis)
    assert np.array_equal(nibabel.load(copy(tmp_path / "in.nii", "out.nii")).dataobj, data)


@pytest.mark.parametrize("dtype", ["i1", "u1", ">i2", "<u2", "i4", ">u4", "f2", ">f4", "f8"])
@pytest.mark.parametrize("order", "CF")
def test_npy_keeps_its_type(tmp_path, dtype, order):
    data = np.asarray(samples((5, 6, 7), dtype), order=order)
    written = np.load(copy(saved(tmp_path, data), "out.npy"))
    assert written.dtype == data.dtype
    assert np.array_equal(written, data)


@pytest.mark.parametrize("shape", [(9,), (1, 1), (1, 9), (1, 6, 7), (1, 1, 5, 6, 7), (6, 7, 1)])
def test_axes_of_length_one_are_kept(tmp_path, shape):
    assert np.array_equal(np.load(copy(saved(tmp_path, samples(shape)), "o.npy")), samples(shape))


@pytest.mark.parametrize(("shape", "axis"), [((6, 7, 3), 2), ((3, 6, 7), 0)])
def test_an_array_that_may_be_in_colour_needs_a_flag(tmp_path, shape, axis):
    path = saved(tmp_path, samples(shape))
    with pytest.raises(ValueError, match=f"--channel-axis {axis} .* --channel-axis none"):
        field_of(path)
    assert field_of(path, channel_axis="none").grid == shape
    written = Image.open(copy(path, "out.png", channel_axis=axis))
    assert np.array_equal(written, np.moveaxis(samples(shape), axis, 2))
    # The other formats remember the answer.
    for name, flag, grid in [("a.h5", axis, (6, 7)), ("b.zarr", "none", shape)]:
        assert field_of(copy(path, name, channel_axis=flag)).grid == grid


def test_flags_override_the_file_and_are_checked(tmp_path):
    path = saved(tmp_path, VOLUME)
    assert field_of(path, spacing=(2, 0.5, 0.5)).spacing == (4, 1, 1)
    with pytest.raises(ValueError, match="--spacing has 2 values.* 3 spatial axes"):
        field_of(path, spacing=(1, 1))
    with pytest.raises(ValueError, match="has no axis 3"):
        field_of(path, channel_axis=3)


def test_hdf5_keeps_name_and_attributes_and_asks_which_dataset(tmp_path):
    path = tmp_path / "in.h5"
    with h5py.File(path, "w") as file:
        file.attrs["instrument"] = "µCT"
        file["dark"] = VOLUME[0]
        scan = file.create_dataset("entry/scan", data=VOLUME, compression="gzip")
        scan.attrs["element_size_um"] = [3, 1.5, 1.5]
    with pytest.raises(ValueError, match=r"--dataset from dark \(6x7\), entry/scan \(5x6x7\)"):
        field_of(path)
    assert field_of(path, dataset="/entry/scan").spacing == (2, 1, 1)
    with pytest.warns(UserWarning, match="will lack the other datasets dark"):
        written = copy(path, "out.h5", dataset="entry/scan")
    with h5py.File(written) as file:
        assert np.array_equal(file["entry/scan"], VOLUME)
        assert file["entry/scan"].attrs["element_size_um"].tolist() == [3, 1.5, 1.5]
        assert file.attrs["instrument"] == "µCT"
    with pytest.raises(ValueError, match="holds more than this image"), pytest.warns():
        copy(path, "in.h5", dataset="dark", overwrite=True)


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_array(tmp_path, version):
    attributes = {"spacing": [2, 1, 1], "sample": "a"}
    zarr.create_array(tmp_path / "in.zarr", data=VOLUME, zarr_format=version, attributes=attributes)
    assert field_of(tmp_path / "in.zarr").spacing == (2, 1, 1)
    written = zarr.open_array(copy(tmp_path / "in.zarr", "out.zarr"))
    assert (written.metadata.zarr_format, dict(written.attrs)) == (version, attributes)
    assert np.array_equal(written, VOLUME)


def test_ome_zarr_gives_its_finest_level(tmp_path):
    levels = [
        {"path": str(k), "coordinateTransformations": [{"type": "scale", "scale": [1, 4, h, h]}]}
        for k, h in enumerate([2, 4])
    ]
    axes = [{"name": "c"}] + [{"name": name, "unit": "micrometer"} for name in "zyx"]
    image = {"multiscales": [{"version": "0.4", "axes": axes, "datasets": levels}]}
    root = zarr.create_group(tmp_path / "in.zarr", zarr_format=2, attributes=image)
    data = samples((2, 5, 6, 8))
    root.create_array("0", data=data)
    root.create_array("1", data=data[..., ::2, ::2])
    field = field_of(tmp_path / "in.zarr")
    assert (field.channel_axis, field.spacing) == (0, (2, 1, 1))
    with pytest.warns(UserWarning, match="will lack the other arrays 1"):
        written = zarr.open_group(copy(tmp_path / "in.zarr", "out.zarr"))
    assert np.array_equal(written["0"], data)
    assert written.attrs["multiscales"][0]["datasets"] == levels[:1]


def test_nothing_is_unpickled(tmp_path):
    with pytest.raises(ValueError, match="pickled"):
        field_of(saved(tmp_path, np.array([{}, 1], object)))
    zarr.create_array(tmp_path / "in.zarr", data=VOLUME, zarr_format=2)
    header = tmp_path / "in.zarr/.zarray"
    header.write_text(json.dumps(json.loads(header.read_text()) | {"filters": [{"id": "pickle"}]}))
    with pytest.raises(ValueError, match="pickled"):
        field_of(tmp_path / "in.zarr")


def test_a_missing_library_is_named_with_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "nibabel", None)
    with pytest.raises(ImportError, match=r"fe_ddtv\[nifti\]"):
        copy(saved(tmp_path, VOLUME), "out.nii")


@pytest.fixture
def stack(tmp_path):
    (tmp_path / "in").mkdir()
    for number, plane in enumerate(VOLUME, 8):
        (tmp_path / f"in/scan 2-{number}.PNG").write_bytes(imagecodecs.png_encode(plane))
    (tmp_path / "in/notes.txt").write_text("not a slice")
    (tmp_path / "in/._scan 2-8.PNG").write_text("left by macOS")
    return tmp_path / "in"


def test_slices_are_taken_in_natural_order(stack):
    assert np.array_equal(field_of(stack)[1:4, 2:, :3], VOLUME[1:4, 2:, :3])
    assert np.array_equal(tifffile.imread(copy(stack, "out.tif")), VOLUME)
    written = copy(stack, "out")
    assert len(list(written.iterdir())) == 5
    assert np.array_equal(Image.open(written / "scan 2-10.PNG"), VOLUME[2])


def test_odd_folders(stack):
    (stack / "scan 2-10.PNG").unlink()
    with pytest.warns(UserWarning, match="scan 2-11.PNG follows scan 2-9.PNG"):
        field_of(stack)
    Image.new("L", (3, 3)).save(stack / "scan 2-10.PNG")
    with pytest.raises(ValueError, match="scan 2-10.PNG is 3x3 uint8"):
        field_of(stack)
    Image.new("L", (3, 3)).save(stack / "cat.png")
    with pytest.raises(ValueError, match="not one series of numbered slices"):
        field_of(stack)


def test_spacing_passes_through_every_format_that_holds_it(tmp_path):
    metadata = {"axes": "ZYX", "spacing": 3, "unit": "mm"}
    path = tmp_path / "in.tif"
    tifffile.imwrite(path, VOLUME, imagej=True, resolution=(2, 1), metadata=metadata)
    for name in ("a.h5", "b.zarr", "c.tif", "d.nii"):
        path = copy(path, name)
        assert field_of(path).spacing == (6, 2, 1)
    image = nibabel.load(path)
    assert np.array_equal(image.dataobj, VOLUME)
    assert image.header.get_xyzt_units()[0] == "micron"
    assert np.allclose(image.affine[:3, :3] @ [1, 1, 1], [500, 1000, 3000])


def test_results_are_rounded_and_clipping_is_reported(tmp_path):
    path = saved(tmp_path, np.zeros((1, 4), np.uint8))
    with pytest.warns(UserWarning, match="2 values .* clipped"):
        written = copy(path, "out.npy", lambda u: np.array([[-3, 0.4, 0.6, 300]]) / 255)
    assert np.load(written).tolist() == [[0, 0, 1, 255]]


@pytest.mark.parametrize(
    ("data", "name", "message", "expected"),
    [
        (np.array([[0, 0.5, 1]]), "out.png", "float64 samples: writing uint16", [0, 32768, 65535]),
        (np.array([[0, 7, 300]]), "out.png", "int64 samples: writing uint16", [0, 7, 300]),
        (np.uint16([[0, 129, 65535]]), "out.bmp", "uint16 samples: writing uint8", [0, 1, 255]),
        (np.uint8([[9, 9, 9]]), "out.jpg", "lossy", [9, 9, 9]),
    ],
)
def test_lost_precision_is_reported(tmp_path, data, name, message, expected):
    with pytest.warns(UserWarning, match=message):
        assert np.array_equal(Image.open(copy(saved(tmp_path, data), name)), [expected])


def test_lost_alpha_is_reported(tmp_path):
    Image.fromarray(samples((6, 7, 4))).save(tmp_path / "in.png")
    with pytest.warns(UserWarning, match="BMP cannot hold alpha"):
        written = copy(tmp_path / "in.png", "out.bmp")
    assert np.array_equal(Image.open(written), samples((6, 7, 4))[..., :3])


@pytest.mark.parametrize(
    ("data", "name", "message"),
    [
        (VOLUME, "out.png", "PNG cannot hold a volume"),
        (np.array([[0.0, 255.0]]), "out.png", "values from 0 to 255, and PNG can hold only 0 to 1"),
        (np.int16([[-1000, 400]]), "out.png", "values from -1000 to 400"),
        (VOLUME, "out.xyz", "cannot tell the format"),
        (np.ones((2, 2), complex), "out.npy", "not real numbers"),
        (np.ones((0, 2)), "out.npy", "is empty"),
    ],
)
def test_what_would_be_wrong_is_refused(tmp_path, data, name, message):
    with pytest.raises(ValueError, match=message):
        copy(saved(tmp_path, data), name)
    assert not (tmp_path / name).exists()


@pytest.mark.parametrize("kept", [0, 0.01, 0.6, 0.9])
@pytest.mark.parametrize(
    "suffix", ["png", "jpg", "bmp", "pgm", "tif", "nii", "nii.gz", "npy", "h5"]
)
def test_a_truncated_file_is_named(tmp_path, suffix, kept):
    path = copy(saved(tmp_path, samples((90, 80))), f"cut.{suffix}")
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"cannot read .*cut.{suffix}"):
        field_of(path)[...]


@pytest.mark.parametrize("dialect", [{"metadata": None}, {}, {"imagej": True}, {"ome": True}])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_truncated_stack_does_not_pass_for_a_shorter_one(tmp_path, dialect, compression):
    path = tmp_path / "cut.tif"
    tifffile.imwrite(path, samples((8, 40, 50)), compression=compression, **dialect)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match="damaged or truncated"):
        field_of(path)[...]
