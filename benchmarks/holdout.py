"""Compare the automatic weight of inverse problems with the best, for docs/reconstruction.md."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle, product

import numpy as np
from common import counted_stack, kernels, photograph, psnr, publish, radon_matrix, table, timed
from scipy import ndimage
from skimage import data, transform

import fe_ddtv

NOISES = (0.003, 0.012, 0.05)
PHOTONS = (20, 200, 2000)
# Counts on a black background would take thousands of steps.
STEPS = {"ddtv_max_it": 300}
Solve = Callable[..., fe_ddtv.Result]


def best_quality(solve: Solve, truth: np.ndarray, chosen: fe_ddtv.Result) -> float:
    """Return the PSNR of the best weight, by steps of √2 from the chosen one."""
    qualities = [psnr(chosen.u, truth)]
    for factor in (2**0.5, 2**-0.5):
        result = chosen
        before = qualities[0]
        while True:
            result = solve(result.weight * factor, initial=result)
            qualities.append(psnr(result.u, truth))
            if qualities[-1] <= before:
                break
            before = qualities[-1]
    return max(qualities)


def operators() -> Iterator[tuple[str, np.ndarray, np.ndarray, Solve]]:
    """Yield a name, a truth, its data without noise, and the call that takes data and a weight."""
    for (blur, kernel), name in product(kernels().items(), ("camera", "astronaut", "coffee")):
        sharp = photograph(name, (256, 256))
        solve = partial(lambda k, f, weight, **more: fe_ddtv.deblur(f, k, weight, **more), kernel)
        yield blur, sharp, ndimage.convolve(sharp, kernel), solve
    A = radon_matrix(128, 45) / 64
    for sharp in (
        transform.resize(data.shepp_logan_phantom(), (128, 128)),
        photograph("camera", (128, 128)),
    ):
        yield (
            "CT",
            sharp,
            A @ sharp.ravel(),
            lambda f, weight, **more: fe_ddtv.reconstruct(f, A, (128, 128), weight, **more),
        )


def pictures() -> None:
    rng = np.random.default_rng(0)
    found: dict[tuple[str, str], list[tuple[float, float, float]]] = {}
    variations = cycle(["anisotropic", "isotropic"])
    for name, sharp, exact, call in operators():
        for level in (*NOISES, *PHOTONS):
            if level in PHOTONS:
                fidelity, scale, f = "poisson", level, rng.poisson(level * exact.clip(0)) * 1.0
            else:
                fidelity, scale, f = "l2", 1, rng.normal(exact, level)
            solve = partial(
                call, f, fidelity=fidelity, tv=next(variations), solver_parameters=STEPS
            )
            truth = scale * sharp
            with_choice, chosen = timed(partial(solve, None), 0)
            alone, _ = timed(partial(solve, chosen.weight), 0)
            quality = psnr(chosen.u, truth)
            gain = quality - psnr(f, truth) if f.shape == truth.shape else np.nan
            row = (
                best_quality(solve, truth, chosen) - quality,
                gain,
                max(with_choice / alone - 1, 0),
            )
            found.setdefault((name, fidelity), []).append(row)
            print(name, level, *(f"{figure:.2f}" for figure in row), flush=True)
        next(variations)
    rows = []
    for (name, fidelity), figures in found.items():
        losses, gains, costs = np.transpose(figures)
        gain = "" if np.isnan(gains).any() else f"{gains.min():.1f}"
        spread = f"{costs.min():.1f} to {costs.max():.1f}"
        rows.append([name, fidelity, f"{losses.mean():.2f}", f"{losses.max():.2f}", gain, spread])
    header = ["operator", "fidelity", "mean loss (dB)", "worst loss (dB)"]
    header += ["least gain over the data (dB)", "cost in solves"]
    publish("reconstruction.md", "holdout", table(header, rows))


def richardson_lucy(f: np.ndarray, kernel: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return the iterate that is nearest to the truth. The kernel must be even."""
    from scipy.signal import fftconvolve

    def blur(u: np.ndarray) -> np.ndarray:
        padded = np.pad(u, [(m // 2,) * 2 for m in kernel.shape], "symmetric")
        return np.maximum(fftconvolve(padded, kernel, "valid"), 1e-12)

    u = np.full(f.shape, f.mean())
    while psnr(following := u * blur(f / blur(u)), truth) > psnr(u, truth):
        u = following
    return u


def stacks() -> None:
    ellipsoids, kernel, _ = counted_stack()
    # Where two smooth random fields are both near zero, they form thin curves.
    fields = ndimage.gaussian_filter(
        np.random.default_rng(1).normal(size=(2, 24, 96, 96)), (0, 5, 5, 5)
    )
    filaments = 0.03 + np.exp(-np.sum(np.square(fields / fields.std()), axis=0) / 0.06)
    rows = []
    for (name, shape), photons in product(
        {"ellipsoids": ellipsoids, "filaments": filaments}.items(), (30, 300)
    ):
        truth = photons * shape / shape.max()
        f = np.random.default_rng(0).poisson(ndimage.convolve(truth, kernel)) * 1.0
        ours = fe_ddtv.deblur(f, kernel, fidelity="poisson", tv="isotropic").u
        answers = (f, richardson_lucy(f, kernel, truth), ours)
        rows.append(
            [name, photons, *(f"{psnr(u / photons, truth / photons):.1f}" for u in answers)]
        )
    header = ["stack", "photons", "data (dB)", "Richardson–Lucy (dB)", "ours (dB)"]
    publish("reconstruction.md", "stacks", table(header, rows))


if __name__ == "__main__":
    stacks()
    warnings.simplefilter("ignore", fe_ddtv.ConvergenceWarning)
    pictures()
