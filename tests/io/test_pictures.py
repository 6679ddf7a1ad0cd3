"""PNG, JPEG, BMP, PNM and TIFF. Files are made and read back without the code under test."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps
from support.files import copy, field_of, samples

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
RGB = samples((9, 14, 3))
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:JPEG is lossy", "ignore:.*lack the tag Make"
)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_png_keeps_every_bit_and_its_alpha(tmp_path, dtype, channels):
    data = samples((9, 14, channels), dtype).squeeze()
    path = tmp_path / "é ü.PNG"
    path.write_bytes(imagecodecs.png_encode(data))
    colours = {1: data, 2: data[..., 0]}.get(channels, data[..., :3])
    assert np.array_equal(field_of(path)[...], colours)
    assert field_of(path).channel_axis == (2 if channels > 2 else None)

    written = imagecodecs.png_decode(copy(path, "out.png", lambda u: 1 - u).read_bytes())
    expected = np.iinfo(dtype).max - data
    if channels in (2, 4):
        expected[..., -1] = data[..., -1]
    assert written.dtype == dtype
    assert np.array_equal(written, expected)


@pytest.mark.parametrize("depth", [1, 2, 4])
def test_png_of_few_bits_spans_black_to_white(tmp_path, depth):
    levels = samples((5, 8)) % 2**depth
    bits = np.unpackbits(levels[..., None], axis=-1)[..., -depth:].reshape(5, -1)
    rows = np.pad(np.packbits(bits, axis=1), [(0, 0), (1, 0)])
    chunks = [b"IHDR" + struct.pack(">IIB4x", 8, 5, depth), b"IDAT" + zlib.compress(rows), b"IEND"]
    framed = [struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in chunks]
    path = tmp_path / "in.png"
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))
    assert np.allclose(field_of(path).cells(...)[..., 0], levels / (2**depth - 1))
    assert np.array_equal(Image.open(copy(path, "out.png")), Image.open(path))


@pytest.mark.parametrize(
    ("name", "grey", "transparent", "mode"),
    [
        ("in.png", False, False, "RGB"),
        ("in.png", False, True, "RGBA"),
        ("in.png", True, False, "L"),
        ("in.png", True, True, "LA"),
        ("in.bmp", False, False, "RGB"),
        ("in.bmp", True, False, "L"),
        ("in.tif", False, False, "RGB"),
        ("in.tif", True, False, "L"),
    ],
)
def test_a_palette_is_expanded(tmp_path, name, grey, transparent, mode):
    image = Image.fromarray(samples((9, 14)) % 7)
    palette = samples((7, 1)).repeat(3, 1) if grey else samples((7, 3))
    unused = b"" if name == "in.tif" else b"\xff\0\0"
    image.putpalette(palette.tobytes() + unused)
    image.save(tmp_path / name, **{"transparency": 3} if transparent else {})
    expected = Image.open(tmp_path / name).convert("RGBA").convert(mode)
    assert np.array_equal(Image.open(copy(tmp_path / name, "out.png")), expected)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["in.jpg", "in.png", "in.tif"])
def test_a_picture_is_solved_and_written_upright(tmp_path, name, orientation):
    exif = Image.Exif()
    exif.update({274: orientation, 271: "a camera"})
    Image.fromarray(RGB).save(tmp_path / name, exif=exif)
    shown = ImageOps.exif_transpose(Image.open(tmp_path / name))
    assert np.array_equal(field_of(tmp_path / name)[...], shown)
    written = Image.open(copy(tmp_path / name, "out.png"))
    assert np.array_equal(ImageOps.exif_transpose(written), shown)
    assert name == "in.tif" or written.getexif()[271] == "a camera"


@pytest.mark.parametrize("source", ["in.png", "in.jpg", "in.tif"])
@pytest.mark.parametrize("target", ["out.png", "out.jpg", "out.tif"])
def test_profile_and_resolution_survive(tmp_path, source, target):
    Image.fromarray(RGB).save(tmp_path / source, icc_profile=PROFILE, dpi=(300, 150))
    assert field_of(tmp_path / source).spacing == pytest.approx((2, 1), rel=1e-3)
    info = Image.open(copy(tmp_path / source, target)).info
    assert info["icc_profile"] == PROFILE
    assert [float(value) for value in info["dpi"]] == pytest.approx([300, 150], rel=1e-3)


def test_content_decides_the_format_before_the_name(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "really a.jpg", "png")
    assert np.array_equal(field_of(tmp_path / "really a.jpg")[...], RGB)


def test_400_megapixels_are_not_refused_for_their_number(tmp_path):
    header = struct.pack("<2sI4xIIiiHH24x", b"BM", 0, 54, 40, 20_000, 20_000, 1, 24)
    (tmp_path / "in.bmp").write_bytes(header)
    assert field_of(tmp_path / "in.bmp").grid == (20_000, 20_000)


@pytest.mark.parametrize(
    ("content", "values"),
    [
        (b"P1\n# a comment\n3 1\n10 1", [[0, 1, 0]]),
        (b"P4\n3 1\n\xa0", [[0, 1, 0]]),
        (b"P2 2 1 # 7\n10\n3 10\n", [[0.3, 1]]),
        (b"P5\n2 1\n255\n\n\xff", [[10 / 255, 1]]),
        (b"P5\n2 1\n1000\n\x01\x00\x03\xe8", [[0.256, 1]]),
        (b"P3\n1 1\n255\n0 51 255", [[[0, 0.2, 1]]]),
        (b"P6\n1 1\n65535\n\x00\x01\x01\x00\xff\xff", [[[1 / 65535, 256 / 65535, 1]]]),
    ],
)
def test_pnm(tmp_path, content, values):
    (tmp_path / "in.pnm").write_bytes(content)
    written = copy(tmp_path / "in.pnm", "out.pnm")
    for path in (tmp_path / "in.pnm", written):
        assert np.allclose(field_of(path).cells(...), np.atleast_3d(values), rtol=1e-12)
    assert content[:2] < b"P4" or written.read_bytes() == content


TIFF_ENCODINGS = {
    "lzw": (RGB, {"compression": "lzw", "predictor": True}),
    "zstd": (RGB, {"compression": "zstd"}),
    "tiled planar": (np.moveaxis(RGB, 2, 0), {"tile": (16, 16), "planarconfig": "separate"}),
    "bigtiff": (RGB, {"bigtiff": True}),
    "big-endian": (RGB.astype(np.uint16) * 257, {"byteorder": ">"}),
    "12-bit": (np.rint(RGB / 255 * 4095).astype(np.uint16), {"bitspersample": 12}),
    "float": (RGB.astype(np.float32) / 255, {"compression": "zlib", "predictor": 3}),
}


@pytest.mark.parametrize("name", TIFF_ENCODINGS)
def test_tiff_encodings_give_one_picture_and_keep_their_samples(tmp_path, name):
    data, options = TIFF_ENCODINGS[name]
    path = tmp_path / "in.tif"
    tifffile.imwrite(path, data, photometric="rgb", metadata=None, **options)
    assert np.allclose(field_of(path).cells(...), RGB / 255, atol=0.5 / 4095)
    with tifffile.TiffFile(copy(path, "out.tif")) as file, tifffile.TiffFile(path) as original:
        assert np.array_equal(file.asarray(), data)
        for tag in ("bitspersample", "sampleformat", "photometric", "planarconfig"):
            assert getattr(file.pages[0], tag) == getattr(original.pages[0], tag)
    assert np.array_equal(Image.open(copy(path, "out.png", dtype="uint8")), RGB)
    assert np.load(copy(path, "out.npy")).shape == RGB.shape


@pytest.mark.parametrize("data", [samples((9, 14)), samples((9, 14)) > 99])
def test_white_is_zero(tmp_path, data):
    tifffile.imwrite(tmp_path / "in.tif", data, photometric="miniswhite")
    assert np.array_equal(Image.open(copy(tmp_path / "in.tif", "out.png")), ~data)
    with tifffile.TiffFile(copy(tmp_path / "in.tif", "out.tif")) as file:
        assert file.pages[0].photometric == tifffile.PHOTOMETRIC.MINISWHITE
        assert np.array_equal(file.asarray(), data)


@pytest.mark.parametrize("metadata", [None, {}])
@pytest.mark.parametrize("shape", [(3, 9, 14), (5, 9, 14, 3)])
def test_pages_are_depth_and_samples_are_colour(tmp_path, shape, metadata):
    data = samples(shape)
    with tifffile.TiffWriter(tmp_path / "in.tif") as file:
        for page in data:
            file.write(page, metadata=metadata)
    field = field_of(tmp_path / "in.tif")
    assert (field.grid, field.channel_axis) == (shape[:3], 3 if len(shape) == 4 else None)
    assert np.array_equal(tifffile.imread(copy(tmp_path / "in.tif", "out.tif")), data)


def test_imagej_hyperstack(tmp_path):
    data = samples((4, 2, 9, 14), np.uint16)
    metadata = {"axes": "ZCYX", "spacing": 1.5, "unit": "um", "mode": "composite"}
    tifffile.imwrite(tmp_path / "in.tif", data, imagej=True, resolution=(2, 2), metadata=metadata)
    field = field_of(tmp_path / "in.tif")
    assert (field.channel_axis, field.spacing) == (1, (3, 1, 1))
    with tifffile.TiffFile(copy(tmp_path / "in.tif", "out.tif")) as file:
        assert np.array_equal(file.asarray(), data)
        assert (file.series[0].axes, file.pages[0].resolution) == ("ZCYX", (2, 2))
        kept = [file.imagej_metadata[key] for key in ("spacing", "unit", "mode")]
        assert kept == [1.5, "micron", "composite"]


def test_ome_axes_sizes_and_channel_names(tmp_path):
    data = samples((2, 5, 9, 14), np.float32)
    metadata = {"axes": "CZYX", "Channel": {"Name": ["DAPI", "GFP"]}}
    metadata |= {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.2}
    metadata |= {"PhysicalSizeZ": 400, "PhysicalSizeZUnit": "nm"}
    tifffile.imwrite(tmp_path / "in.ome.tif", data, metadata=metadata)
    field = field_of(tmp_path / "in.ome.tif")
    assert (field.channel_axis, field.spacing) == (0, (4, 2, 1))
    with tifffile.TiffFile(copy(tmp_path / "in.ome.tif", "out.tif")) as file:
        assert np.array_equal(file.asarray(), data)
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert [pixels[f"PhysicalSize{axis}"] for axis in "ZYX"] == pytest.approx([400, 0.2, 0.1])
    assert [channel["Name"] for channel in pixels["Channel"]] == ["DAPI", "GFP"]


def test_time_is_frames_unless_a_flag_says_otherwise(tmp_path):
    path = tmp_path / "in.tif"
    tifffile.imwrite(path, samples((5, 9, 14)), imagej=True, metadata={"axes": "TYX"})
    assert [frame.shape for frame in field_of(path).each_frame()] == [(9, 14)] * 5
    assert field_of(path, channel_axis=0).grid == (9, 14)
    assert field_of(path, channel_axis="none").grid == (5, 9, 14)


@pytest.mark.parametrize("thumbnail", [False, True])
def test_pages_of_different_size_need_a_flag_unless_one_is_a_thumbnail(tmp_path, thumbnail):
    path = tmp_path / "in.tif"
    with tifffile.TiffWriter(path) as file:
        file.write(samples((16, 20)), metadata=None)
        file.write(samples((8, 10)), metadata=None, subfiletype=int(thumbnail))
    if thumbnail:
        assert field_of(path).shape == (16, 20)
    else:
        with pytest.raises(ValueError, match=r"--dataset from 0 \(16x20\), 1 \(8x10\)"):
            field_of(path)
        assert np.array_equal(field_of(path, dataset="1")[...], samples((8, 10)))


def test_unspecified_samples_are_channels_and_geotiff_tags_are_kept(tmp_path):
    data = samples((9, 14, 7), np.float32)
    options = {"extrasamples": [0] * 4, "extratags": [(33550, "d", 3, (30, 30, 0), True)]}
    tifffile.imwrite(tmp_path / "in.tif", data, photometric="rgb", planarconfig="contig", **options)
    with tifffile.TiffFile(copy(tmp_path / "in.tif", "out.tif", lambda u: 2 * u)) as file:
        assert np.array_equal(file.asarray(), 2 * data)
        assert file.pages[0].tags[33550].value == (30, 30, 0)
    with pytest.raises(ValueError, match="PNG cannot hold 7 channels"):
        copy(tmp_path / "in.tif", "out.png")


def test_a_sample_of_unknown_meaning_is_no_part_of_the_image(tmp_path):
    data, path = samples((9, 14, 2)), tmp_path / "in.tif"
    tifffile.imwrite(path, data, photometric="minisblack", extrasamples=[2])
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages[0].tags[338].overwrite(999)
    with pytest.warns(UserWarning, match="extra sample"):
        assert np.array_equal(Image.open(copy(path, "out.png")), data[..., 0])
    assert np.array_equal(tifffile.imread(copy(path, "out.tif")), data)


def test_cmyk_is_not_taken_for_alpha(tmp_path):
    Image.fromarray(RGB).convert("CMYK").save(tmp_path / "in.jpg")
    written = Image.open(copy(tmp_path / "in.jpg", "out.tif"))
    assert written.mode == "CMYK"
    assert np.array_equal(written, Image.open(tmp_path / "in.jpg"))
    with pytest.raises(ValueError, match="PNG cannot hold these CMYK"):
        copy(tmp_path / "in.jpg", "out.png")
