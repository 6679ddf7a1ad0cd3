"""A lazy array counts as what its slices are, whatever it declares."""

import nibabel
import numpy as np
import pytest
from support.files import samples

import fe_ddtv

IMAGE = samples((13, 18), np.float64)
HOLE = np.zeros(IMAGE.shape, bool)
HOLE[1, 1:3] = True
MASKED = np.ma.array(np.where(HOLE, -9999, IMAGE), mask=HOLE)
BOX = np.ones((3, 3)) / 9


class Lazy:
    """Masks a slice only if it has masked values, and keeps it in bytes if it fits them."""

    def __init__(self, values, dtype="i2"):
        self.values, self.shape, self.dtype, self.reads = values, values.shape, np.dtype(dtype), []

    def __getitem__(self, box):
        self.reads.append(box)
        part = self.values[box]
        if np.ma.is_masked(part):
            return part
        part = np.asarray(part)
        return part.astype("u1") if np.isin(part, range(256)).all() else part


def test_a_scaled_nifti_file(tmp_path):
    nibabel.Nifti1Image(500 + IMAGE, np.eye(4), dtype="i2").to_filename(tmp_path / "in.nii")
    proxy = nibabel.load(tmp_path / "in.nii").dataobj
    assert proxy.dtype == np.int16
    assert np.array_equal(fe_ddtv.denoise(proxy, 0.1).u, fe_ddtv.denoise(proxy[...], 0.1).u)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("declared", ["i2", "f4"])
def test_the_slices_decide_scale_and_precision(comm, declared):
    # In the last, only one rank's block is not of bytes.
    for values in (IMAGE, IMAGE.astype("f4"), np.uint8(255 * IMAGE), np.tri(13, 18) + HOLE / 2):
        image, initial, kept = Lazy(values, declared), Lazy(values, declared), values.copy()
        result = fe_ddtv.denoise(image, 0, initial=initial, comm=comm)
        expected = fe_ddtv.denoise(values, 0).u
        assert result.u.dtype == expected.dtype and np.array_equal(result.u, expected)
        assert image.reads == initial.reads == [result.box] and np.array_equal(values, kept)


@pytest.mark.parallel([1, 2])
def test_weights_are_not_scaled(comm):
    arrays = {"weight": 0.1 * IMAGE, "data_weight": np.full(IMAGE.shape, 2.0), "missing": HOLE}
    lazy = {name: Lazy(values) for name, values in arrays.items()}
    result = fe_ddtv.inpaint(IMAGE, **lazy, comm=comm)
    assert np.array_equal(result.u, fe_ddtv.inpaint(IMAGE, **arrays, comm=comm).u)
    assert all(array.reads == [result.box] for array in lazy.values())


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("missing", [None, HOLE[::-1, ::-1]])
def test_masked_values_are_inpainted(comm, missing):
    image = Lazy(MASKED)
    result = fe_ddtv.inpaint(image, missing, comm=comm)
    expected = fe_ddtv.inpaint(IMAGE, HOLE if missing is None else HOLE | missing, comm=comm)
    assert np.array_equal(result.u, expected.u) and image.reads == [result.box]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("masked", [MASKED, Lazy(MASKED)], ids=["in memory", "lazy"])
def test_elsewhere_masked_values_are_refused_on_every_rank(comm, masked):
    calls = {
        fe_ddtv.denoise: {},
        fe_ddtv.segment: {},
        fe_ddtv.deblur: {"kernel": BOX},
        fe_ddtv.inpaint: {"missing": HOLE},
    }
    for call, more in calls.items():
        for name in ("initial", "weight", "data_weight", *["missing"] * ("missing" in more)):
            with pytest.raises(ValueError, match=f"{name} has masked values.*inpaint"):
                call(**{"image": IMAGE, **more, name: masked}, comm=comm)


@pytest.mark.parallel([1, 2])
def test_slices_must_be_real(comm):
    with pytest.raises(TypeError, match="real numbers, not <U"):
        fe_ddtv.denoise(Lazy(IMAGE.astype(str)), 0.1, comm=comm)


@pytest.mark.parallel([1, 2])
def test_to_function():
    mesh = fe_ddtv.PixelMesh(IMAGE.shape)
    for values in (500 + IMAGE, np.tri(13, 18) + HOLE / 2):
        image = Lazy(values)
        assert np.array_equal(fe_ddtv.to_array(fe_ddtv.to_function(image, mesh)), values)
        assert len(image.reads) == 1
    for masked in (MASKED, Lazy(MASKED)):
        with pytest.raises(ValueError, match="inpaint"):
            fe_ddtv.to_function(masked, mesh)
