"""Time the other problems as multiples of plain denoising, on three photographs."""

import argparse
import sys
from functools import partial

import numpy as np
from common import in_turns, noisy, photograph, publish, table
from scipy import ndimage
from skimage import data, transform

import fe_ddtv

NAMES, SHAPE = ("camera", "astronaut", "coffee"), (512, 512)
COLOURS = ("immunohistochemistry", "astronaut", "coffee")


def cases(name, colour):
    """Yield each row's title, its call, and the title and call of what it is a multiple of."""
    clean, rng = photograph(name, SHAPE), np.random.default_rng(1)
    denoise = partial(fe_ddtv.denoise, f := noisy(clean))
    plain = "plain", partial(denoise, 0.1)
    yield "weight 0.4", partial(denoise, 0.4), *plain
    for weight in (0.1, 0.4):
        tight, usual = (partial(denoise, weight, rtol=rtol) for rtol in (1e-9, 1e-6))
        yield f"gap 1e-9 at weight {weight}", tight, "gap 1e-6", usual
    picture = noisy(transform.resize(getattr(data, colour)(), SHAPE, order=3))
    call = partial(fe_ddtv.denoise, picture, 0.14, tv="isotropic", channel_axis=-1)
    yield "isotropic colour, weight 0.14", call, *plain
    hole = np.zeros(SHAPE, bool)
    hole[200:300, 200:300] = True
    for title, missing in (("80 % missing", rng.random(SHAPE) < 0.8), ("a hole of 100²", hole)):
        yield f"inpainting, {title}", partial(fe_ddtv.inpaint, clean, missing), *plain
    kernel = np.exp(-np.add.outer(*[np.arange(-8, 9) ** 2] * 2) / 8)
    kernel /= kernel.sum()
    blurred = noisy(ndimage.convolve(clean, kernel), 0.01)
    yield "deblurring, weight 0.002", partial(fe_ddtv.deblur, blurred, kernel, 0.002), *plain
    for size in (512, 64):
        part = np.ascontiguousarray(f[:size, :size])
        one, two = (
            partial(fe_ddtv.denoise, part, 0.1, solver_parameters={"ddtv_threads": threads})
            for threads in (1, 2)
        )
        yield f"one thread, {size}²", one, "two", two


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="print the rows with this in the title")
    only, rows = parser.parse_args().only, {}
    for name, colour in zip(NAMES, COLOURS, strict=True):
        for title, call, unit, other in cases(name, colour):
            if only in title:
                result, (mine, theirs) = call(), in_turns(call, other)
                assert result.converged
                cell = f"{mine / theirs:.3g} ({result.iterations})"
                rows.setdefault(title, [title, unit]).append(cell)
                print(name, title, cell, f"{1e3 * mine:.1f} ms", sep="  ", file=sys.stderr)
    if not only:
        publish("performance.md", "problems", table(["case", "over", *NAMES], rows.values()))


if __name__ == "__main__":
    main()
