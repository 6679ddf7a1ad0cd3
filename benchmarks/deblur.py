"""Time deblurring beside SPORCO, for the tables and the picture of docs/reconstruction.md."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
from common import (
    DOCS,
    counted_stack,
    kernels,
    noisy,
    photograph,
    psnr,
    publish,
    save_strip,
    table,
    timed,
)
from scipy import ndimage

import fe_ddtv

WEIGHT = 0.001
# SPORCO's energy after so many steps stands for its least, which can only favour SPORCO.
PEER_STEPS = 400


def measured(call: Callable[[], fe_ddtv.Result]) -> tuple[float, float, fe_ddtv.Result]:
    """Return the seconds of a call, its peak in bytes per value, and its result."""
    seconds, result = timed(call, 0.5, least=3)
    tracemalloc.start()
    call()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return seconds, peak / result.u.size, result


def peer_run(f: np.ndarray, kernel: np.ndarray, rho: float) -> tuple[np.ndarray, np.ndarray]:
    """Return SPORCO's energy after every fourth step, and the seconds that the steps took."""
    from sporco.admm.tvl2 import TVL2Deconv

    settings = {"MaxMainIter": 4, "RelStopTol": 0, "FastSolve": True, "rho": rho}
    options = TVL2Deconv.Options(settings | {"AutoRho": {"Enabled": False}, "RelaxParam": 1.8})
    solver = TVL2Deconv(kernel.astype(np.float32), f.astype(np.float32), WEIGHT, options)
    spectrum = np.fft.rfft2(kernel, f.shape)
    energies, seconds = [], []
    for _ in range(PEER_STEPS // 4):
        start = time.perf_counter()
        u = solver.solve()
        seconds.append(time.perf_counter() - start)
        u = u.astype(float)
        residual = np.fft.irfft2(np.fft.rfft2(u) * spectrum, f.shape) - f
        variation = np.hypot(*(u - np.roll(u, -1, axis) for axis in range(2))).sum()
        energies.append(np.square(residual).sum() / 2 + WEIGHT * variation)
    return np.array(energies), np.arange(1, len(seconds) + 1) * np.median(seconds)


def peer_seconds(sharp: np.ndarray, kernel: np.ndarray) -> float:
    """Return SPORCO's time to an energy error of 1e-4, with the best penalty for a crop."""

    def runs(picture: np.ndarray, penalties: list[float]) -> list[float]:
        f = noisy(ndimage.convolve(picture, kernel, mode="wrap"), 0.01)
        found = [peer_run(f, kernel, rho) for rho in penalties]
        goal = 1.0001 * min(energies.min() for energies, _ in found)
        return [min(seconds[energies <= goal], default=np.inf) for energies, seconds in found]

    penalties = [0.02, 0.04, 0.08, 0.16, 0.32]
    best = penalties[np.argmin(runs(sharp[192:320, 192:320], penalties))]
    return runs(sharp, [best])[0]


def against_the_peer() -> None:
    rows = []
    for (blur, kernel), name in product(kernels().items(), ("camera", "astronaut", "coffee")):
        sharp = photograph(name, (512, 512))
        f = noisy(ndimage.convolve(sharp, kernel), 0.01)
        seconds, size, result = measured(partial(fe_ddtv.deblur, f, kernel, WEIGHT, tv="isotropic"))
        theirs = peer_seconds(sharp, kernel)
        ours = [result.iterations, f"{size:.0f}", f"{seconds:.2f}"]
        rows.append([blur, name, *ours, f"{theirs:.2f}", f"{theirs / seconds:.1f}×"])
        print(*rows[-1], flush=True)
    header = ["blur", "image", "iterations", "bytes per value", "ours (s)", "SPORCO (s)", "ratio"]
    publish("reconstruction.md", "peer", table(header, rows))


def other_models() -> None:
    sharp = photograph("camera", (512, 512))
    gaussian, streak, _ = kernels().values()
    smooth = noisy(ndimage.convolve(sharp, gaussian), 0.01)
    streaked = noisy(ndimage.convolve(sharp, streak), 0.01)
    draws = np.random.default_rng(1).random(sharp.shape)
    peppered = np.where(draws < 0.2, draws < 0.1, smooth)
    truth, psf, counts = counted_stack()
    isotropic = partial(fe_ddtv.deblur, tv="isotropic")
    cases = {
        "Gaussian, anisotropic": partial(fe_ddtv.deblur, smooth, gaussian, 0.002),
        "Gaussian, automatic weight": partial(isotropic, smooth, gaussian),
        "Gaussian, bounds": partial(isotropic, smooth, gaussian, WEIGHT, bounds=(0.05, 0.9)),
        "streak, free boundary": partial(isotropic, streaked, streak, WEIGHT, boundary="free"),
        "Gaussian, L1, 20 % salt and pepper": partial(isotropic, peppered, gaussian, fidelity="l1"),
        "counts, 24×96×96, anisotropic": partial(
            fe_ddtv.deblur, counts, psf, 0.005, fidelity="poisson"
        ),
    }
    rows, panels = [], []
    for title, call in cases.items():
        seconds, size, result = measured(call)
        f = call.args[0]
        clean, peak = (sharp, 1) if f.ndim == 2 else (truth, truth.max())
        quality = " → ".join(f"{psnr(u / peak, clean / peak):.1f}" for u in (f, result.u))
        rows.append([title, quality, result.iterations, f"{size:.0f}", f"{seconds:.2f}"])
        if f.ndim == 2:
            panels.append(np.vstack([u[70:262, 160:352] for u in (f, result.u)]))
    header = ["case", "PSNR (dB)", "iterations", "bytes per value", "seconds"]
    publish("reconstruction.md", "deblur", table(header, rows))
    save_strip(DOCS / "images" / "deblurring.png", [panels[1], *panels[3:]])


if __name__ == "__main__":
    other_models()
    against_the_peer()
