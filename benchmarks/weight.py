"""Compare weight="auto" with the best fixed weight and the discrepancy principle.

Usage: python benchmarks/weight.py [IMAGE ...]

It rewrites the table and the picture of docs/weight.md. The default is two of scikit-image's
photographs.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from common import DOCS, noisy, photograph, processor_time, psnr, publish, save_strip, table
from scipy import optimize

import fe_ddtv


def read(path: str) -> np.ndarray:
    """Return a picture file in grey, between 0 and 1."""
    from skimage import color, io, util

    image = util.img_as_float(io.imread(path))
    if image.ndim == 2:
        return image
    return color.rgb2gray(image[..., :3]) if image.shape[-1] > 2 else image[..., 0]


def compare(clean: np.ndarray, sigma: float) -> list[str]:
    """Return the best PSNR, what each rule loses against it, and the cost of the automatic one."""
    f = noisy(clean, sigma)

    def solved(exponent: float) -> np.ndarray:
        return fe_ddtv.denoise(f, sigma * 2**exponent).u

    best = -optimize.minimize_scalar(
        lambda x: -psnr(solved(x), clean), bounds=(-3, 1), options={"xatol": 0.05}
    ).fun
    matching = optimize.brentq(lambda x: np.std(solved(x) - f) - sigma, -2, 2, xtol=0.01)
    whole, auto = processor_time(partial(fe_ddtv.denoise, f), 5)
    single, _ = processor_time(partial(fe_ddtv.denoise, f, auto.weight), 5)
    answers = (auto.u, fe_ddtv.denoise(f, sigma=sigma).u, solved(matching))
    losses = (f"{max(best - psnr(u, clean), 0):.2f}" for u in answers)
    return [f"{best:.2f}", *losses, f"{whole / single:.1f}"]


def picture() -> None:
    """Draw a noisy photograph beside its answers for three weights."""
    f = noisy(photograph("camera", (512, 512)), 0.1)
    weight = fe_ddtv.denoise(f).weight
    answers = [fe_ddtv.denoise(f, weight * factor).u for factor in (1 / 3, 1, 3)]
    save_strip(DOCS / "images" / "weight.png", [u[70:262, 160:352] for u in (f, *answers)])


if __name__ == "__main__":
    images = {Path(path).stem: read(path) for path in sys.argv[1:]}
    images = images or {name: photograph(name, (512, 512)) for name in ("camera", "astronaut")}
    header = ["image", "σ", "best PSNR", "auto", "auto, σ given", "discrepancy, σ given", "cost"]
    rows = [
        [name, sigma, *compare(clean, sigma)]
        for name, clean in images.items()
        for sigma in (0.02, 0.05, 0.1, 0.2)
    ]
    publish("weight.md", "weight", table(header, rows))
    picture()
