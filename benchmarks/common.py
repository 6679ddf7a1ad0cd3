"""What the benchmarks share: test pictures, a stopwatch, and the way into the manual."""

import os
import re
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage, sparse

DOCS = Path(__file__).resolve().parent.parent / "docs"

# `make shell` sets OMP_NUM_THREADS=1, which would hold us and the peers to one core. BLAS keeps it.
if limit := os.environ.pop("OMP_NUM_THREADS", None):
    os.environ.setdefault("OPENBLAS_NUM_THREADS", limit)


def photograph(name: str, shape: tuple[int, int]) -> np.ndarray:
    """Return one of scikit-image's photographs in grey, resized bicubically."""
    from skimage import color, data, transform, util

    image = util.img_as_float(getattr(data, name)())
    image = color.rgb2gray(image) if image.ndim == 3 else image
    return image if image.shape == shape else transform.resize(image, shape, order=3)


def phantom(shape: tuple[int, int, int]) -> np.ndarray:
    """Return a float32 volume of overlapping ellipsoids."""
    rng, volume = np.random.default_rng(1), np.full(shape, 0.1, np.float32)
    axes = np.ix_(*(np.linspace(0, 1, n, dtype=np.float32) for n in shape))
    for centre, radii, value in rng.uniform(0.15, 0.85, (12, 3, 3)).astype(np.float32):
        distance = sum(
            (2.5 * (x - c) / r) ** 2 for x, c, r in zip(axes, centre, radii, strict=True)
        )
        volume[distance < 1] = value[0]
    return volume


def noisy(clean: np.ndarray, sigma: float = 0.1) -> np.ndarray:
    """Return `clean` plus seeded Gaussian noise, in its own precision."""
    return clean + sigma * np.random.default_rng(0).standard_normal(clean.shape, clean.dtype)


def kernels() -> dict[str, np.ndarray]:
    """Return three blurs: an even one, a sparse one, and one without any symmetry."""
    y, x = np.mgrid[-8:9, -8:9]
    time = np.linspace(0, 1, 300)
    path = np.rint([8 + 6 * time * np.cos(4 * time), 2 + 12 * time**2]).astype(int)
    shake = np.zeros((17, 17))
    np.add.at(shake, tuple(path), 2 - time)
    named = {
        "Gaussian": np.exp(-(x**2 + y**2) / 8),
        "streak": np.eye(13),
        "shake": ndimage.gaussian_filter(shake, 0.7) + 0.01,
    }
    return {name: kernel / kernel.sum() for name, kernel in named.items()}


def counted_stack(background: float = 5) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a stack of 24×96×96 with up to about 170 photons, its blur, and its counts."""
    truth = background + 220 * (phantom((24, 96, 96)).astype(float) - np.float32(0.1))
    z, y, x = np.ogrid[-6:7, -4:5, -4:5]
    kernel = np.exp(-(z**2) / 8 - (y**2 + x**2) / 3.4)
    kernel /= kernel.sum()
    return truth, kernel, np.random.default_rng(0).poisson(ndimage.convolve(truth, kernel)) * 1.0


def radon_matrix(size: int, views: int) -> sparse.csr_array:
    """Return the parallel projections of a square picture."""
    y, x = np.indices((size, size)).reshape(2, -1) - size // 2
    blocks = []
    for angle in np.pi * np.arange(views) / views:
        place = x * np.cos(angle) - y * np.sin(angle) + size * 3 // 4
        rays = np.floor(place).astype(int) + [[0], [1]]
        entries = (
            1 - np.abs(rays - place).ravel(),
            (rays.ravel(), np.tile(np.arange(size * size), 2)),
        )
        blocks.append(sparse.csr_array(entries, (size * 3 // 2, size * size)))
    return sparse.vstack(blocks).tocsr()


def psnr(image: np.ndarray, clean: np.ndarray) -> float:
    """Return the peak signal-to-noise ratio in decibels, for a peak of 1."""
    return -10 * np.log10(np.mean(np.square(image - clean)))


def save_strip(path: Path, panels: Sequence[np.ndarray]) -> None:
    """Write grey pictures of one height side by side."""
    from PIL import Image

    strip = np.hstack([np.pad(panel, ((0, 0), (0, 4)), constant_values=1) for panel in panels])
    Image.fromarray(np.uint8(np.rint(255 * strip[:, :-4].clip(0, 1)))).save(path, optimize=True)


def timed(call: Callable[[], Any], seconds: float = 1.0, least: int = 1) -> tuple[float, Any]:
    """Return the best time of `call` and its value, over `least` calls and about `seconds`."""
    times: list[float] = []
    while len(times) < least or sum(times) < seconds:
        start = time.perf_counter()
        value = call()
        times.append(time.perf_counter() - start)
    return min(times), value


def in_turns(*calls: Callable[[], Any], seconds: float = 1.5) -> list[float]:
    """Return each call's median time. They take turns, so that a drift of speed meets all alike."""
    times: list[list[float]] = []
    while len(times) < 4 or np.sum(times[1:]) < seconds:
        times.append([timed(call, 0)[0] for call in calls])
    return np.median(times[1:], axis=0).tolist()


def processor_time(restore: Callable[..., Any], repeats: int = 1) -> tuple[float, Any]:
    """Return the least processor time of one of our calls on one thread, and its result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = restore(solver_parameters={"ddtv_threads": 1})
        times.append(time.process_time() - start)
    return min(times), result


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page: str, name: str, text: str) -> None:
    """Print `text`, and put it between ``<!-- name -->`` and ``<!-- end -->`` in a docs page."""
    print(f"\n{text}\n", flush=True)
    path = DOCS / page
    section = re.compile(f"<!-- {name} -->.*?<!-- end -->", re.DOTALL)
    filled = f"<!-- {name} -->\n\n{text}\n\n<!-- end -->"
    content, count = section.subn(lambda _: filled, path.read_text())
    if count != 1:
        raise ValueError(f"{path} has no section {name!r}")
    path.write_text(content)
