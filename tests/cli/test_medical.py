"""DICOM, NRRD, MetaImage and MRC."""

import os

import numpy as np
import pytest
import SimpleITK as sitk
from PIL import Image
from support.grids import picture

import fe_ddtv

VOLUME = np.int16(1000 * picture((5, 12, 14)))
TURNED = (0.6, -0.8, 0, 0.8, 0.6, 0, 0, 0, 1)


def assert_in_place(name, expected, placed=True):
    image = sitk.ReadImage(name)
    np.testing.assert_allclose(sitk.GetArrayFromImage(image), expected, atol=0.501)
    assert image.GetSpacing() == pytest.approx((0.5, 1, 2), abs=1e-5)
    assert image.GetOrigin() == pytest.approx((3, -4, 5), abs=1e-5)
    assert not placed or image.GetDirection() == pytest.approx(TURNED, abs=1e-5)
    return image


def placed(values):
    image = sitk.GetImageFromArray(values)
    image.SetSpacing((0.5, 1, 2))
    image.SetOrigin((3, -4, 5))
    image.SetDirection(TURNED)
    return image


@pytest.mark.parametrize(
    "source, target",
    [("nrrd", "nrrd"), ("mha", "mha"), ("mrc", "mrc"), ("mhd", "nii.gz"), ("nii", "nrrd")],
)
def test_a_volume_stays_in_its_place(shell, source, target):
    (image := placed(VOLUME)).SetMetaData("scanner", "ours")
    sitk.WriteImage(image, f"in.{source}")
    shell(f"denoise in.{source} out.{target} --weight 0.003")
    expected = 32767 * fe_ddtv.denoise(VOLUME, 0.003, spacing=(4, 2, 1)).u
    if source == "nii":
        expected = 32767 * fe_ddtv.denoise(VOLUME.T, 0.003, spacing=(1, 2, 4)).u.T
    written = assert_in_place(f"out.{target}", expected, target != "mrc")
    assert source not in ("nrrd", "mha") or written.GetMetaData("scanner") == "ours"


@pytest.mark.parametrize(
    "source, target, flags, keywords",
    [
        ("nrrd", "nii", "--channel-axis 0", {"channel_axis": 0, "spacing": (2, 1)}),
        ("nrrd", "nii", "--axes 1 2", {"axes": (1, 2), "spacing": (2, 1)}),
        ("nii", "nrrd", "--channel-axis 1", {"channel_axis": 1, "spacing": (4, 1)}),
        ("nii", "mha", "--axes 0 1", {"axes": (1, 2), "spacing": (2, 1)}),
    ],
)
def test_an_axis_that_is_no_space_to_the_solve_stays_in_its_place(
    shell, source, target, flags, keywords
):
    sitk.WriteImage(placed(VOLUME), f"in.{source}")
    shell(f"denoise in.{source} out.{target} --weight 0.003 {flags} -ddtv_rtol 1e-10")
    assert_in_place(
        f"out.{target}", 32767 * fe_ddtv.denoise(VOLUME, 0.003, rtol=1e-10, **keywords).u
    )


def test_time_that_is_space_to_the_solve_stays_time(shell):
    sitk.WriteImage(sitk.JoinSeries([placed(VOLUME), placed(-VOLUME)]), "in.nii")
    shell("denoise in.nii out.nrrd --weight 0 --axes 0 1 3")
    written = sitk.ReadImage("out.nrrd")
    assert np.array_equal(sitk.GetArrayFromImage(written), [VOLUME, -VOLUME])
    assert written.GetSpacing()[:3] == pytest.approx((0.5, 1, 2))


def test_what_an_affine_cannot_place_is_refused(shell):
    sitk.WriteImage(placed(VOLUME), "in.nrrd")
    assert "lacks the spatial axis 0" in shell("segment in.nrrd out.nii --channel-axis 0", 2).err
    sitk.WriteImage(sitk.GetImageFromArray(VOLUME, isVector=True), "vectors.nrrd")
    line = "denoise vectors.nrrd out.nii --channel-axis none"
    assert "cannot place axis 2 of vectors.nrrd in space" in shell(line, 2).err


@pytest.mark.parametrize("target", ["nii", "nrrd"])
def test_a_dicom_series_is_ordered_by_position_and_rescaled(shell, target):
    os.mkdir("ct")
    image, writer = placed(VOLUME.astype(float)), sitk.ImageFileWriter()
    writer.KeepOriginalImageUIDOn()
    for k in range(5):
        plane = image[:, :, k]
        tags = {"0008|0060": "CT", "0020|000e": "1.2.3", "0020|0032": f"3\\-4\\{5 + 2 * k}"}
        tags |= {"0020|0037": "0.6\\0.8\\0\\-0.8\\0.6\\0", "0028|1052": "-1024"}
        tags |= {"0028|1053": str(0.5 if k % 2 else 1), "0028|0103": "0", "0028|0102": "15"}
        for key, value in (tags | {"0028|0100": "16", "0028|0101": "16"}).items():
            plane.SetMetaData(key, value)
        writer.SetFileName("slice.dcm")
        writer.Execute(plane)
        os.rename("slice.dcm", f"ct/IM{7 - k}")
    assert "will lack the DICOM tags" in shell(f"denoise ct out.{target} --weight 100").err
    assert_in_place(f"out.{target}", fe_ddtv.denoise(1.0 * VOLUME, 100, spacing=(4, 2, 1)).u)
    shell(f"denoise ct/IM7 one.{target} --weight 0")
    assert np.array_equal(sitk.GetArrayFromImage(sitk.ReadImage(f"one.{target}")), VOLUME[:1])
    assert "only read" in shell("denoise ct out.dcm", 2).err


@pytest.mark.parametrize("suffix", ["nrrd", "mha", "mrc"])
def test_other_files_convert_and_a_truncated_one_is_refused(shell, suffix):
    shell(f"denoise in.png out.{suffix.upper()} --weight 0")
    shell(f"denoise out.{suffix.upper()} back.png --weight 0")
    assert np.array_equal(Image.open("back.png"), Image.open("in.png"))
    sitk.WriteImage(placed(VOLUME), f"cut.{suffix}")
    os.truncate(f"cut.{suffix}", os.path.getsize(f"cut.{suffix}") - 400)
    assert f"cannot read cut.{suffix}" in shell(f"denoise cut.{suffix} out.npy", 2).err


def test_nrrds_units_and_time_are_read_and_mrc_keeps_its_header(shell):
    header = "NRRD0004\ntype: short\ndimension: 3\nsizes: 14 12 5\nendian: little\nencoding: raw\n"
    for name, fields, summary in [
        ("a", 'spacings: 200 200 1\nunits: "nm" "nm" "um"', "spacing 5:1:1"),
        ("b", "spacings: 1 1 100\nkinds: domain domain time", "5 frames"),
    ]:
        (shell.folder / f"{name}.nrrd").write_bytes(
            f"{header}{fields}\n\n".encode() + VOLUME.tobytes()
        )
        assert summary in shell(f"denoise {name}.nrrd {name}2.nrrd").out
        assert summary in shell(f"denoise {name}2.nrrd {name}3.mha").out
    assert sitk.ReadImage("a3.mha").GetSpacing() == pytest.approx((2e-4, 2e-4, 1e-3))
    assert "cannot hold channels or frames" in shell("denoise b.nrrd b.mrc", 2).err
    shell("denoise a.nrrd in.mrc")
    np.memmap("in.mrc", "i4", "r+", shape=7)[4:] = -8, -8, -2
    shell("denoise in.mrc out.mrc")
    assert np.array_equal(*(np.fromfile(name, "i4", 19) for name in ("in.mrc", "out.mrc")))
