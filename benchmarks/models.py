"""Draw the pictures of docs/models.md, and rewrite its table."""

from functools import partial

import numpy as np
from common import DOCS, noisy, phantom, photograph, publish, table, timed
from PIL import Image
from skimage import data, util
from skimage.metrics import peak_signal_noise_ratio

import fe_ddtv

CLOSE_UP = (slice(70, 262), slice(160, 352))
rows = []


def psnr(clean, image):
    return f"{peak_signal_noise_ratio(clean, image, data_range=1):.1f}"


def best_weight(clean, call, weights):
    return min(weights, key=lambda weight: np.linalg.norm(call(weight, rtol=1e-3).u - clean))


def draw(name, *panels, window=CLOSE_UP):
    """Save a close-up of each panel, side by side."""
    panels = [np.clip(panel[window], 0, 1) for panel in panels]
    strip = np.hstack([part for panel in panels for part in (panel, np.ones_like(panel[:, :6]))])
    picture = Image.fromarray(np.uint8(np.rint(255 * strip[:, :-6])))
    picture.save(DOCS / "images" / f"model-{name}.png", optimize=True)


def run(label, clean, damaged, call, scale=1):
    """Time a call, note it in the table, and return its answer."""
    seconds, result = timed(call, 0, least=2)
    quality = ["", ""] if clean is None else [psnr(clean, damaged), psnr(clean, result.u / scale)]
    rows.append([label, *quality, result.iterations, f"{seconds:.2f}"])
    return result


def grey(clean, rng):
    f = noisy(clean)
    u = run("L2, σ = 0.1, weight 0.07", clean, f, partial(fe_ddtv.denoise, f, 0.07)).u
    draw("l2", f, u)
    ramp = np.broadcast_to(np.clip((np.arange(512) - 160) / 192, 0.05, 1) * 0.3, f.shape)
    draw("varying", f, fe_ddtv.denoise(f, ramp).u)

    f = util.random_noise(clean, "s&p", rng=0, amount=0.2)
    u = run("L1, 20 % salt and pepper", clean, f, partial(fe_ddtv.denoise, f, fidelity="l1")).u
    weight = best_weight(clean, partial(fe_ddtv.denoise, f), np.arange(0.1, 0.6, 0.05))
    label = f"L2 on the same, at its best weight, {weight:.2f}"
    draw("l1", f, u, run(label, clean, f, partial(fe_ddtv.denoise, f, weight)).u)

    counts = rng.poisson(20 * clean)
    call = partial(fe_ddtv.denoise, counts, fidelity="poisson")
    u = run("Poisson, 20 counts at white", clean, counts / 20, call, scale=20).u
    draw("poisson", counts / 20, u / 20)

    missing = rng.random(clean.shape) < 0.8
    f = clean * ~missing
    call = partial(fe_ddtv.inpaint, f, missing)
    run("Inpainting, 80 % missing", clean, f, call)
    draw("inpainting", f, run("The same, isotropic", clean, f, partial(call, tv="isotropic")).u)

    f = noisy(clean, 0.25)
    mask = run("Segmentation, σ = 0.25", None, f, partial(fe_ddtv.segment, f, 0.15)).mask
    draw("segmentation", f, mask * 1.0, window=(slice(40, 424, 2), slice(0, 384, 2)))


def colour(clean):
    f, answers = noisy(clean), []
    for tv, weight in [("anisotropic", 0.06), ("isotropic", 0.14)]:
        call = partial(fe_ddtv.denoise, f, weight, tv=tv, channel_axis=-1)
        answers.append(run(f"Colour, σ = 0.1, {tv}, weight {weight}", clean, f, call).u)
    draw("colour", f, *answers, window=(slice(30, 190), slice(145, 305)))


def volume(clean):
    f, answers = noisy(clean, 0.2), []
    for label, axis in [("96³ volume, σ = 0.2", None), ("The same slice by slice", 0)]:
        call = partial(fe_ddtv.denoise, f, channel_axis=axis)
        weight = best_weight(clean, call, np.arange(0.08, 0.23, 0.02))
        label = f"{label}, at its best weight, {weight:.2f}"
        answers.append(run(label, clean, f, partial(call, weight)).u)
    draw("volume", f, *answers, window=(slice(None), 48))


if __name__ == "__main__":
    grey(photograph("camera", (512, 512)), np.random.default_rng(0))
    colour(data.astronaut() / 255)
    volume(phantom((96, 96, 96)))
    header = ["case", "PSNR before (dB)", "after", "iterations", "seconds"]
    publish("models.md", "models", table(header, rows))
