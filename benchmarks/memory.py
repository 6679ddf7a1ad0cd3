"""Compare the estimate of a solve's memory with its measured peak, for docs/large-volumes.md.

With arguments, it measures only the models whose names contain one of them, and writes nothing.
"""

import sys
import tracemalloc
import warnings
from functools import partial
from itertools import product
from unittest.mock import patch

import numpy as np
from common import publish, table
from scipy import sparse

import fe_ddtv
from fe_ddtv.arrays.memory import loaded, need_of_data

SHAPES = [(1000, 1000), (100, 100, 100)]
DTYPES = [np.float32, np.float64]
TVS = ["anisotropic", "isotropic"]


def phantom(shape, dtype, sigma=0.1, seed=0):
    """Return a chequerboard with Gaussian noise."""
    clean = (np.indices(shape, "i2") // 22).sum(0) % 2 * 0.4 + 0.3
    return np.random.default_rng(seed).normal(clean, sigma).astype(dtype)


def models(shape, dtype):
    """Return each model as a function that makes its call, given the total variation."""
    rng = np.random.default_rng(1)
    f = phantom(shape, dtype)
    thinner = (shape[0] // 3, *shape[1:])
    colour = np.stack([phantom(thinner, dtype, 0.1, k) for k in range(3)], axis=-1)
    unequal = np.stack([phantom(thinner, dtype, 0.02 * 3**k, k) for k in range(3)], axis=-1)
    counts = rng.poisson(500 * (phantom(shape, float, 0) - 0.28)).astype(dtype)
    border = np.broadcast_to(np.arange(shape[-1]) < 5, shape).copy()
    holes = rng.random(shape) < 0.3
    partly = np.ma.array(colour, mask=rng.random(colour.shape) < 0.02)
    spikes = np.where(rng.random(shape) < 0.001, dtype(1e4), f)
    uneven = rng.uniform(0.5, 1.5, shape).astype(dtype)
    waves = f + 1j * f[::-1]
    kernel = np.ones((3,) * len(shape)) / 3 ** len(shape)
    wide = rng.random((17, 17) if len(shape) == 2 else (7, 7, 7))
    blurred = phantom(shape, dtype, 0.01)
    pairs = sparse.kron(sparse.eye(f.size // 2), [[0.5, 0.5]], format="csr")
    sums = (pairs @ blurred.ravel()).astype(dtype)
    earlier = fe_ddtv.denoise(f, 0.12, rtol=1e-2)
    earlier.p  # noqa: B018  It is made on first use, and belongs to the caller.

    denoise = fe_ddtv.denoise
    few_steps = {"ddtv_max_it": 40}
    deblur = partial(fe_ddtv.deblur, solver_parameters=few_steps)
    streak = np.eye(5).reshape(*[1] * (len(shape) - 2), 5, 5) / 5
    reconstruct = partial(fe_ddtv.reconstruct, solver_parameters=few_steps)
    return {
        "denoising": partial(denoise, f, 0.1),
        "small weight": partial(denoise, f, 0.01),
        "large weight": partial(denoise, f, 0.5),
        "gap 1e-7": partial(denoise, f, 0.05, rtol=1e-7),
        "offset": partial(denoise, f + 100, 0.1),
        "channels": partial(denoise, colour, 0.1, channel_axis=-1),
        "complex": partial(denoise, waves, 0.1),
        "masked": partial(denoise, np.ma.array(f, mask=border), 0.1),
        "masked in a channel": partial(denoise, partly, 0.1, channel_axis=-1),
        "weight per cell": partial(denoise, f, 0.1 * uneven),
        "data weight": partial(denoise, f, 0.1, data_weight=uneven),
        "bounds": partial(denoise, f, 0.1, bounds=(0.35, 0.65)),
        "smoothing": partial(denoise, f, 0.1, smoothing=1e-3),
        "outliers": partial(denoise, spikes, 0.1),
        "earlier result": partial(denoise, f, 0.1, initial=earlier),
        "automatic": partial(denoise, f),
        "automatic, counts": partial(denoise, counts),
        "automatic, unequal channels": partial(denoise, unequal, channel_axis=-1, bounds=(0, 1)),
        "L1": partial(denoise, f, 0.6, fidelity="l1"),
        "L1, outliers": partial(denoise, spikes, 0.6, fidelity="l1"),
        "Poisson": partial(denoise, counts, 0.1, fidelity="poisson"),
        "inpainting": partial(fe_ddtv.inpaint, f, holes, 0.05),
        "inpainting, default weight": partial(fe_ddtv.inpaint, np.where(holes, np.nan, f)),
        "segmentation": partial(fe_ddtv.segment, f),
        "segmentation, channels": partial(fe_ddtv.segment, colour, channel_axis=-1),
        "deblurring": partial(deblur, blurred, kernel, 0.002),
        "deblurring, automatic": partial(deblur, blurred, kernel),
        "deblurring, free boundary": partial(deblur, blurred, streak, 0.002, boundary="free"),
        "deblurring, FFT": partial(deblur, blurred, wide / wide.sum(), 0.01, boundary="wrap"),
        "deblurring, L1": partial(deblur, blurred, kernel, fidelity="l1"),
        "deblurring, Poisson": partial(deblur, counts, kernel, 0.005, fidelity="poisson"),
        "reconstruction": partial(reconstruct, sums, pairs, shape, 0.01),
    }


def estimate(call):
    """Return the bytes that the library expects a call to need, once it has seen the data."""
    with patch("fe_ddtv.imaging.solved", lambda request: request):
        return need_of_data(loaded(call()))


def peak(call):
    """Return the most bytes that a call holds at once."""
    tracemalloc.start()
    call()
    _, most = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return most


def ratios(shape, dtype, tv, names):
    """Yield each model's name, its peak in bytes per cell, and the estimate over the peak."""
    small = models((80, 80) if len(shape) == 2 else (20, 20, 20), dtype)
    for name, call in models(shape, dtype).items():
        if not names or any(part in name for part in names):
            small[name](tv=tv)  # compiles the kernels
            call = partial(call, tv=tv)
            measured = peak(call)
            yield name, measured / np.prod(shape), estimate(call) / measured


def main(names):
    warnings.simplefilter("ignore", fe_ddtv.ConvergenceWarning)
    rows = {}
    for shape, dtype, tv in product(SHAPES, DTYPES, TVS):
        for name, size, ratio in ratios(shape, dtype, tv, names):
            print(f"{shape} {dtype.__name__} {tv}, {name}: {size:.1f} B, {ratio:.2f}", flush=True)
            rows.setdefault(name, []).append((size, ratio))
    lines = []
    for name, found in rows.items():
        sizes, shares = zip(*found, strict=True)
        span = f"{min(sizes):.0f} to {max(sizes):.0f}"
        lines.append([name, span, f"{min(shares):.2f} to {max(shares):.2f}"])
    if not names:
        text = table(["model", "peak (bytes per cell)", "estimate over peak"], lines)
        publish("large-volumes.md", "memory", text)


if __name__ == "__main__":
    main(sys.argv[1:])
