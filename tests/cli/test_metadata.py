"""What survives the command: no-data cells, frames, units and metadata."""

import json
import os

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image, PngImagePlugin
from support.files import field_of, samples
from support.grids import picture

import fe_ddtv
from fe_ddtv.io.slices import open_picture

LAND = np.rint(100 + 50 * picture((24, 30))).astype("i2")
SEA = np.arange(30) + np.zeros((24, 1)) < 8


def save_with_nodata(kind):
    name = f"in.{kind.split()[0]}"
    data = np.where(SEA, np.nan, LAND).astype("f4") if "nan" in kind else np.where(SEA, -999, LAND)
    if kind == "tif mask":
        with tifffile.TiffWriter(name) as file:
            file.write(data, metadata=None)
            file.write(~SEA, subfiletype=4, photometric="mask", metadata=None)
    elif kind.startswith("tif"):
        tifffile.imwrite(name, data, extratags=[(42113, "s", 0, str(data[0, 0]), True)])
    elif kind.startswith("h5"):
        with h5py.File(name, "w") as file:
            file.create_dataset("x", data=data).attrs[kind.split()[1]] = data[:1, 0]
    else:
        attributes = {"_ARRAY_DIMENSIONS": ["y", "x"]}
        zarr.create_array(
            name, data=data, fill_value=data[0, 0], zarr_format=2, attributes=attributes
        )
    return name, data


@pytest.mark.parametrize(
    "kind", ["tif", "tif nan", "tif mask", "h5 _FillValue", "h5 missing_value", "zarr", "zarr nan"]
)
def test_no_data_stays_as_it_is_and_inpaint_fills_it(shell, kind):
    name, data = save_with_nodata(kind)
    white = 1 if data.dtype.kind == "f" else 32767
    assert not shell(f"denoise {name} out-{name} --weight {5 / white} --plot plot.png").err
    written = field_of(shell.folder / f"out-{name}")[...]
    assert np.array_equal(written.mask, SEA)
    assert np.array_equal(written.data[SEA], data[SEA], equal_nan=True)
    alone = fe_ddtv.denoise(LAND[:, 8:].astype(float), 5).u
    assert np.abs(written[:, 8:] - alone).max() < 0.7
    shell(f"inpaint {name} filled-{name}")
    filled = field_of(shell.folder / f"filled-{name}")[...]
    assert not np.ma.is_masked(filled) and filled.min() >= LAND.min()


def test_no_data_in_another_type_or_format(shell):
    name, data = save_with_nodata("tif")
    shell(f"denoise {name} out.h5 --dtype float32")
    assert np.array_equal(field_of(shell.folder / "out.h5")[...].mask, SEA)
    for out in ("o.tif --dtype uint8", "o.npy"):
        assert "cannot hold the no-data value -999" in shell(f"denoise {name} {out}").err
    assert not shell(f"inpaint {name} filled.tif --dtype uint8 --initial out.h5").err


def test_packed_values_keep_their_meaning_in_another_type(shell):
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("x", data=LAND).attrs.update(scale_factor=0.01, valid_max=300)
    shell("denoise in.h5 out.h5 --weight 0 --dtype float64")
    with h5py.File("out.h5") as file:
        assert list(file["x"].attrs) == ["scale_factor"]
        np.testing.assert_allclose(file["x"][...] * file["x"].attrs["scale_factor"], LAND / 100)


def test_frames_without_an_object_or_without_data(shell):
    truth = np.zeros((5, 24, 30), bool)
    truth[4, 5:15, 8:20] = True
    movie = np.float32(0.2 + 0.5 * truth + np.random.default_rng(0).normal(0, 0.05, truth.shape))
    movie[1] = -1
    tifffile.imwrite(
        "in.tif", movie, metadata={"axes": "TYX"}, extratags=[(42113, "s", 0, "-1", True)]
    )
    shell("segment in.tif out.tif --plot plot.png")
    assert np.array_equal(tifffile.imread("out.tif"), 255 * truth)
    shell("deblur in.tif sharp.tif --kernel box:2 --rtol 0.01")
    assert (tifffile.imread("sharp.tif")[1] == -1).all()


@pytest.mark.parametrize(
    "axes, out", [("1,3", "out.npy"), ("0,1,2,3", "out.h5"), ("2,3", "out.tif")]
)
def test_axes_on_the_command_line(shell, axes, out):
    np.save("in.npy", stack := picture((3, 5, 6, 7)))
    shell(f"denoise in.npy {out} --axes {axes} --weight 0.1 --rtol 1e-9 --plot plot.png")
    expected = fe_ddtv.denoise(stack, 0.1, axes=eval(axes), rtol=1e-9).u
    np.testing.assert_allclose(open_picture(shell.folder / out).read(), expected, atol=1e-4)


def test_a_result_never_turns_into_no_data(shell):
    data = np.where(np.indices((8, 8)).sum(0) % 2, 1, -1).astype("i2")
    tifffile.imwrite("in.tif", data, extratags=[(42113, "s", 0, "0", True)])
    shell("denoise in.tif out.tif --weight 1")
    assert tifffile.imread("out.tif").all()


MOVIE = np.uint16(1000 + 500 * np.stack([picture((4, 2, 18, 20), seed=k) for k in range(3)]))


@pytest.mark.parametrize("how", [{"imagej": True}, {"ome": True, "compression": "zlib"}])
@pytest.mark.parametrize("out", ["out.tif", "out.zarr", "out.h5", "out.nii"])
def test_a_time_lapse_is_solved_frame_by_frame_with_one_weight(shell, how, out):
    tifffile.imwrite("in.tif", MOVIE, metadata={"axes": "TZCYX"}, **how)
    facts = json.loads(shell(f"denoise in.tif {out} --json").out)
    middle = fe_ddtv.denoise(MOVIE[1], channel_axis=1)
    assert (facts["frames"], facts["weight"]) == (3, middle.weight)
    for frame, written in zip(MOVIE, field_of(shell.folder / out).each_frame(), strict=True):
        u = fe_ddtv.denoise(frame, middle.weight, sigma=middle.noise, channel_axis=1).u
        assert np.array_equal(
            np.moveaxis(written[...], written.channel_axis, 1), np.rint(65535 * u)
        )


def test_a_mask_serves_all_frames_or_has_its_own(shell):
    movie, holes = MOVIE[:, 0, 0], samples((3, 18, 20)) > 200
    tifffile.imwrite("in.tif", movie, imagej=True, metadata={"axes": "TYX"})
    for k, mask in enumerate((holes, holes[2])):
        np.save("mask.npy", mask)
        shell(f"inpaint in.tif {k}.npy --mask mask.npy --weight 1e-4 --dtype float64")
        assert np.array_equal(np.load(f"{k}.npy")[2], fe_ddtv.inpaint(movie[2], holes[2], 1e-4).u)
    assert "cannot hold several frames" in shell("denoise in.tif out.png", 2).err


def test_frames_under_mpi_and_in_nifti(run, tmp_path):
    movie = MOVIE[:, :, 0].T.astype("f4")
    nibabel.Nifti1Image(movie, np.eye(4)).to_filename(tmp_path / "in.nii.gz")
    run("-m", "fe_ddtv", "denoise", "in.nii.gz", "out.nii", "--weight", "20", ranks=2)
    expected = np.stack(
        [fe_ddtv.denoise(movie[..., k], 20, spacing=(1, 1, 1)).u for k in range(3)], 3
    )
    np.testing.assert_allclose(nibabel.load(tmp_path / "out.nii").dataobj, expected, rtol=1e-3)


def test_stage_positions_are_never_depth(shell):
    tifffile.imwrite("in.tif", MOVIE[:, 0, 0], photometric="minisblack", metadata={"axes": "RYX"})
    assert "3 frames" in shell("denoise in.tif out.tif --channel-axis none").out
    assert tifffile.TiffFile("out.tif").series[0].axes == "RYX"


@pytest.mark.parametrize(
    "text, how, spacing",
    [
        ("unit=um\nspacing=1.5", {"resolution": (2e4, 2e4), "resolutionunit": 3}, (3, 1, 1)),
        ("unit=nm\nzunit=\\u00C5\nspacing=40", {"resolution": (0.5, 0.5)}, (2, 1, 1)),
        ("unit=pixel\nzunit=um\nspacing=40", {}, (1, 1, 1)),
    ],
)
def test_units_are_converted_or_the_spacing_is_not_used(shell, text, how, spacing):
    how = {"resolutionunit": 1, "metadata": None, "photometric": "minisblack"} | how
    tifffile.imwrite(
        "in.tif", MOVIE[0, :, 0], description=f"ImageJ=1.5\nimages=4\nslices=4\n{text}\n", **how
    )
    facts = json.loads(shell("denoise in.tif out.tif --json").out)
    assert facts["spacing"] == list(spacing) and bool(facts["warnings"]) == ("pixel" in text)
    assert field_of(shell.folder / "out.tif").spacing == spacing


def test_jpeg_and_png_keep_their_blocks_and_another_format_names_them(shell):
    iptc = b"Photoshop 3.0\x008BIM\x04\x04\0\0\0\0\0\x08\x1c\x02\x74\0\x03abc"
    extra = b"\xff\xed" + (len(iptc) + 2).to_bytes(2) + iptc
    Image.open("in.png").save("in.jpg", xmp=b"<x>rights</x>", comment="hello", extra=extra)
    shell("denoise in.jpg out.jpg")
    for key in ("xmp", "comment", "photoshop"):
        assert Image.open("out.jpg").info[key] == Image.open("in.jpg").info[key]
    assert "will lack IPTC and XMP and the comments" in shell("denoise in.jpg jpg.png").err
    (info := PngImagePlugin.PngInfo()).add_itxt("XML:com.adobe.xmp", "<x>©</x>")
    for key in ("Author", "Title"):
        info.add_text(key, key.upper(), zip=True)
    Image.open("in.png").save("text.png", pnginfo=info)
    shell("denoise text.png out.png")
    assert Image.open("out.png").text == Image.open("text.png").text


def test_tiff_keeps_its_tags_and_exif(shell):
    exif = Image.Exif()
    exif.update({315: "an artist", 270: "a view", 305: "a program", 700: b"<x>rights</x>"})
    exif.update({34665: {33434: 0.25, 34855: 800}, 34853: {1: "N"}, 65001: (1, 2)})
    Image.open("in.png").save("in.tif", exif=exif.tobytes())
    assert "will lack the tags 65001" in shell("denoise in.tif out.tif").err
    before, after = (Image.open(name).getexif() for name in ("in.tif", "out.tif"))
    assert all(after[code] == before[code] for code in (315, 270, 305, 700))
    assert all(after.get_ifd(code) == before.get_ifd(code) != {} for code in (34665, 34853))


def test_ome_keeps_its_xml_and_a_slice_its_own_tags(shell):
    metadata = {"axes": "ZYX", "Description": "Zellkörper", "Plane": {"PositionZ": [0, 1, 2, 5]}}
    tifffile.imwrite(
        "in.ome.tif", MOVIE[0, :, 0], metadata=metadata | {"Channel": {"Name": "DAPI"}}
    )
    shell("denoise in.ome.tif out.ome.tif --dtype float32")
    before, after = (
        tifffile.xml2dict(tifffile.TiffFile(f"{name}.ome.tif").ome_metadata)["OME"]["Image"]
        for name in ("in", "out")
    )
    before["Pixels"] |= {"Type": "float", "BigEndian": False}
    assert after == before and tifffile.imread("out.ome.tif").shape == (4, 18, 20)
    os.mkdir("slices")
    for k, plane in enumerate(MOVIE[0, :, 0]):
        tifffile.imwrite(f"slices/{k}.tif", plane, description=f"z={k}", metadata=None)
    shell("denoise slices restored")
    assert tifffile.TiffFile("restored/2.tif").pages[0].description == "z=2"


def test_hdf5_keeps_groups_and_large_attributes_and_reads_plugins(shell):
    import hdf5plugin

    with h5py.File("in.h5", "w", libver="latest") as file:
        file.create_dataset("entry/data/x", data=LAND, **hdf5plugin.Zstd()).attrs["a"] = np.ones(
            9000
        )
        file["entry/energy"], file["entry"].attrs["NX_class"] = [12.0], "NXentry"
    assert "will lack the other datasets entry/energy" in shell("denoise in.h5 out.h5").err
    with h5py.File("out.h5") as file:
        assert (
            file["entry"].attrs["NX_class"] == "NXentry" and file["entry/data/x"].attrs["a"].all()
        )


@pytest.mark.parametrize(
    "how",
    [
        {"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
        {"shards": (12, 20), "chunk_key_encoding": {"name": "default", "separator": "."}},
    ],
)
def test_zarr_keeps_its_layout(shell, how):
    before = zarr.create_array("in.zarr", data=LAND, chunks=(6, 10), fill_value=7, **how)
    shell("denoise in.zarr out.zarr")
    assert zarr.open_array("out.zarr").metadata.to_dict() == before.metadata.to_dict()


@pytest.mark.parametrize("compression", ["group3", "group4", "tiff_ccitt", "ycbcr"])
def test_old_tiffs_go_through_pillow(shell, compression):
    image, fax = Image.fromarray(samples((40, 50, 3))), compression != "ycbcr"
    how = {"compression": compression, "tiffinfo": {262: 0, 274: 6}} if fax else {}
    image.convert("1" if fax else "YCbCr").save("in.tif", **how)
    if not fax:
        tifffile.imwrite("in.tif", np.asarray(image), photometric="ycbcr", compression="lzw")
    shell("denoise in.tif out.tif --weight 0")
    assert np.array_equal(Image.open("out.tif").convert("RGB"), Image.open("in.tif").convert("RGB"))


def test_a_valid_file_that_cannot_be_read_is_not_called_damaged(shell):
    Image.open("in.png").save("webp.jpg", "webp")
    tifffile.imwrite("jbig.tif", LAND)
    with tifffile.TiffFile("jbig.tif", mode="r+") as file:
        file.pages[0].tags["Compression"].overwrite(34661)
    with h5py.File("filter.h5", "w") as file:
        how = {"chunks": (8, 8), "compression": 32999, "allow_unknown_filter": True}
        file.create_dataset("x", (8, 8), "f4", **how).id.write_direct_chunk((0, 0), b"x" * 99)
    with h5py.File("brain.mnc", "w") as file:
        file["minc-2.0/image/0/image"] = LAND
    zarr.create_array("codec.zarr", data=LAND, zarr_format=2)
    header = shell.folder / "codec.zarr/.zarray"
    header.write_text(json.dumps(json.loads(header.read_text()) | {"compressor": {"id": "jxl"}}))
    causes = {"webp.jpg": "WEBP", "jbig.tif": "JBIG", "filter.h5": "32999", "brain.mnc": "mnc2nii"}
    for name, cause in (causes | {"codec.zarr": "jxl"}).items():
        message = shell(f"denoise {name} out.npy", 2).err
        assert cause in message and "damaged" not in message
