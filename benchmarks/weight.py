"""Compare weight="auto" with the best fixed weight and the discrepancy principle.

Usage: python benchmarks/weight.py [IMAGE ...] [--real FOLDER]

It rewrites the tables and the picture of docs/weight.md. The default is two of scikit-image's
photographs. The folder has pairs such as cc-1-noisy.png and cc-1-mean.png, of a set named cc.
"""

import argparse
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


def on_counts(clean: np.ndarray, photons: float) -> str:
    """Return what the automatic weight of Poisson denoising loses against the best one."""
    counts = np.random.default_rng(0).poisson(photons * clean)
    solve = partial(fe_ddtv.denoise, counts, fidelity="poisson")
    auto = solve()
    best = -optimize.minimize_scalar(
        lambda x: -psnr(solve(auto.weight * 2**x).u / photons, clean),
        bounds=(-3, 3),
        options={"xatol": 0.05},
    ).fun
    return f"{max(best - psnr(auto.u / photons, clean), 0):.2f}"


def counts_table(images: dict[str, np.ndarray]) -> str:
    """Return the losses on each image, from very few photons to very many."""
    levels = (0.5, 2, 20, 200, 2000, 20000)
    rows = [[name, *(on_counts(clean, n) for n in levels)] for name, clean in images.items()]
    return table(["image", *map(str, levels)], rows)


def back_projections() -> list[tuple[np.ndarray, np.ndarray]]:
    """Return CT slices of a phantom from 3000 photons per ray, with a sharp and a soft filter."""
    from skimage import data, transform

    clean, angles = data.shepp_logan_phantom(), np.arange(0, 180, 0.5)
    counts = np.random.default_rng(0).poisson(3000 * np.exp(-transform.radon(clean, angles) / 50))
    lines = -50 * np.log(counts / 3000)
    return [(transform.iradon(lines, angles, filter_name=name), clean) for name in ("ramp", "hann")]


def on_real_noise(f: np.ndarray, clean: np.ndarray) -> list[float]:
    """Return the PSNR of the data, the best weight and the automatic one, and the latter's cost."""
    solve = partial(fe_ddtv.denoise, f, channel_axis=2 if f.ndim == 3 else None)
    best = optimize.minimize_scalar(
        lambda x: -psnr(solve(np.std(f - clean) * 2**x).u, clean),
        bounds=(-3, 4),
        options={"xatol": 0.05},
    )
    whole, auto = processor_time(solve, 3)
    single, _ = processor_time(partial(solve, auto.weight, sigma=auto.noise), 3)
    return [psnr(f, clean), -best.fun, psnr(auto.u, clean), whole / single]


def real_table(folder: Path) -> str:
    """Return the mean figures of each set, and its greatest cost."""
    from skimage import io, util

    sets: dict[str, list] = {}
    for path in sorted(folder.glob("*-noisy.*")):
        names = (path, path.with_name(path.name.replace("noisy", "mean")))
        pair = [util.img_as_float(io.imread(name)) for name in names]
        sets.setdefault(path.name.split("-")[0], []).append(pair)
    rows = []
    for name, pairs in (sets | {"simulated CT": back_projections()}).items():
        *figures, costs = np.transpose([on_real_noise(*pair) for pair in pairs])
        rows.append([name, len(pairs), *(f"{x.mean():.2f}" for x in figures), f"{costs.max():.1f}"])
    return table(["set", "pictures", "noisy", "best single weight", "auto", "cost"], rows)


def picture() -> None:
    """Draw a noisy photograph beside its answers for three weights."""
    f = noisy(photograph("camera", (512, 512)), 0.1)
    weight = fe_ddtv.denoise(f).weight
    answers = [fe_ddtv.denoise(f, weight * factor).u for factor in (1 / 3, 1, 3)]
    save_strip(DOCS / "images" / "weight.png", [u[70:262, 160:352] for u in (f, *answers)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="*")
    parser.add_argument("--real", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    if arguments.real:
        publish("weight.md", "real noise", real_table(arguments.real))
    images = {Path(path).stem: read(path) for path in arguments.images}
    images = images or {name: photograph(name, (512, 512)) for name in ("camera", "astronaut")}
    header = ["image", "σ", "best PSNR", "auto", "auto, σ given", "discrepancy, σ given", "cost"]
    rows = [
        [name, sigma, *compare(clean, sigma)]
        for name, clean in images.items()
        for sigma in (0.02, 0.05, 0.1, 0.2)
    ]
    publish("weight.md", "weight", table(header, rows))
    publish("weight.md", "counts", counts_table(images))
    picture()
