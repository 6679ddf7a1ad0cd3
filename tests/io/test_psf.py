"""Blur kernels by name, from images and from tables."""

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from fe_ddtv.io.psf import load_kernel

KERNEL = np.array([[0.125, 0.25, 0], [0.5, -0.125, 0.25]])
PLAIN = "0.125,0.25,0\n0.5,-0.125,0.25\n"
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def table(folder, content):
    (folder / "k.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return load_kernel(str(folder / "k.csv"), (1, 1))


@pytest.mark.parametrize("spacing", [(1,), (1, 1), (3, 1, 1)])
def test_gaussian_is_scipys(spacing):
    kernel = load_kernel("gaussian:1.5", spacing)
    image = np.random.default_rng(0).random((15,) * len(spacing))
    expected = ndimage.gaussian_filter(image, 1.5 / np.array(spacing))
    assert np.allclose(ndimage.convolve(image, kernel), expected)


def test_box_and_disk():
    assert np.allclose(load_kernel("box:3", (1, 1)), np.full((3, 3), 1 / 9))
    assert np.allclose(load_kernel("box:2", (1,)), [0.25, 0.5, 0.25])
    assert np.allclose(5 * load_kernel("disk:1", (1, 1)), [[0, 1, 0], [1, 1, 1], [0, 1, 0]])


@pytest.mark.parametrize("text", ["gaussian", "gaussian:0", "gaussian:x", "gauss:1", "box:1e9"])
def test_bad_names(text):
    with pytest.raises(ValueError, match=text):
        load_kernel(text, (1, 1))


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_an_image_is_scaled_to_sum_to_one(tmp_path, mode):
    Image.fromarray(np.uint8([[10, 30], [0, 60]])).convert(mode).save(tmp_path / "k.png")
    assert np.allclose(load_kernel(str(tmp_path / "k.png"), (1, 1, 1)), [[[0.1, 0.3], [0, 0.6]]])


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace(",", ", ").replace("\n", "\r\n\r\n"),
        PLAIN.replace(",", "  ").replace("\n", "\r"),
        PLAIN.replace(",", "\t").replace(".", ",").encode("utf-16"),
        PLAIN.replace(",", " ").replace(".", ","),
        ("sep=;\n" + PLAIN.replace(",", ";").replace(".", ",")).encode("utf-8-sig"),
        ("Unschärfe,,\n,,\n" + PLAIN).encode("cp1252"),
        '"0,125","0,25","0"\n"0,5","−0,125","0,25"',
        "# from savetxt\n1.25e-01 2.5e-01 0\n5e-01 -1.25E-01 2.5e-01 # last\n",
        "[[1/8, 1/4, 0],\n [1/2, -1/8, 1/4]]",
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    assert np.array_equal(table(tmp_path, content), KERNEL)


@pytest.mark.parametrize("content", [PLAIN.replace("\n", ",\n"), ";1/8;1/4;0\n;1/2;-1/8;1/4"])
def test_an_empty_column_is_reported(tmp_path, content):
    with pytest.warns(UserWarning, match="empty columns.*2x3"):
        assert np.array_equal(table(tmp_path, content), KERNEL)


def test_scaling_a_table_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="sums to 4"):
        assert table(tmp_path, "1,2,1").tolist() == [[0.25, 0.5, 0.25]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 2 1\n2 4\n", "line 2: 2 numbers, but line 1 has 3"),
        ("1,2\n\n3,x\n", "line 3: 'x' is not a finite number"),
        ("#DIV/0!,2\n1,2\n", "line 1: '#DIV/0!' is not a finite number"),
        ("1\t\t2 \n", "line 1: a cell is empty"),
        ("1,2\n,\n2,1\n", "line 2: a row is empty"),
        ("1,,2\n", "line 1: a cell is empty"),
        ("nan nan\n1 2\n", "line 1: 'nan' is not a finite number"),
        ("0,25\n0,5\n0,25\n", "one number or two"),
        ("1 -1", "sums to zero"),
        ("", "nor a table"),
    ],
)
def test_bad_tables(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        table(tmp_path, content)
