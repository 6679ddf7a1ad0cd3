"""Reproduce the papers' main tables and trends, with the papers' own figures beside them.

Each classic image that is not named is replaced by one of scikit-image's.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
from common import photograph, publish, table
from papers_primal import blocks_table, stitching_table, two_level_table
from skimage import color, io, transform, util

import fe_ddtv
from fe_ddtv.methods.dual_schwarz import DualSchwarz

STAND_INS = {"peppers": "astronaut", "cameraman": "camera", "barbara": "brick", "boat": "coffee"}
SIDES = (2, 4, 8, 16)
SWEEPS = ("multiplicative", "additive")


def read(path: str | None, stand_in: str, size: int) -> np.ndarray:
    """Return a square grey image with values in [0, 1]."""
    if path is None:
        return photograph(stand_in, (size, size))
    image = util.img_as_float(io.imread(path))
    if image.ndim == 3:
        image = color.rgb2gray(image[..., :3]) if image.shape[-1] > 2 else image[..., 0]
    return transform.resize(image, (size, size), order=3)


def solve(f: np.ndarray, weight: float, tv: str, **options: Any) -> fe_ddtv.Result:
    # Averaging over flat regions is ours, and would lower the counts.
    parameters = {"ddtv": options | {"error_if_not_converged": True, "flatten": False}}
    return fe_ddtv.denoise(f, weight, tv=tv, solver_parameters=parameters)


def psnr(u: np.ndarray, clean: np.ndarray) -> str:
    return f"{-10 * np.log10(np.mean((u - clean) ** 2)):.2f}"


def noisy(clean: np.ndarray, mean: float = 0.05, variance: float = 0.01) -> np.ndarray:
    """Add noise and clip to [0, 1]. The defaults give the survey's figures."""
    return np.clip(clean + np.random.default_rng(0).normal(mean, variance**0.5, clean.shape), 0, 1)


def survey_noise(peppers: np.ndarray, cameraman: np.ndarray) -> str:
    large = transform.resize(cameraman, [4 * n for n in cameraman.shape], order=3)
    rows = []
    for name, clean, printed in (
        ("Peppers", peppers, ("19.11", "24.55", "24.41")),
        ("Cameraman, enlarged 4 times", large, ("19.17", "25.38", "25.35")),
    ):
        f = noisy(clean)
        images = [f, *(solve(f, 0.1, tv, rtol=1e-5).u for tv in ("isotropic", "anisotropic"))]
        ours = [f"{psnr(u, clean)} ({theirs})" for u, theirs in zip(images, printed, strict=True)]
        rows.append([name, psnr(noisy(clean, 0, 0.05), clean), *ours])
    return table(["image", "stated noise", "actual noise", "isotropic", "anisotropic"], rows)


def survey_iterations(peppers: np.ndarray, tv: str, printed: dict[str, tuple[int, ...]]) -> str:
    f, rows = noisy(peppers), []
    rules = {"stop": "change", "rtol": 1e-5, "sub_rtol": 0, "sub_max_it": 100}
    for method, counts in printed.items():
        for n, theirs in zip(SIDES, counts, strict=True):
            result = solve(f, 0.1, tv, type=method, subdomains=(n, n), **rules)
            ours = [f"{result.iterations} ({theirs})", psnr(result.u, peppers), f"{result.gap:.0e}"]
            rows.append([f"`{method}`", f"{n}×{n}", *ours])
    return table(["method", "subdomains", "iterations", "PSNR", "gap"], rows)


def survey_schwarz(peppers: np.ndarray) -> str:
    printed = {"fast_block_jacobi": (39, 48, 62, 69), "dual_decomposition": (45, 58, 67, 80)}
    return survey_iterations(peppers, "isotropic", printed)


def survey_substructuring(peppers: np.ndarray) -> str:
    printed = {
        "primal_substructuring": (46, 57, 69, 82),
        "primal_dual_substructuring": (105, 113, 123, 139),
    }
    return survey_iterations(peppers, "anisotropic", printed)


def sweeps(f: np.ndarray, weight: float, tv: str, printed: tuple, **options: Any) -> list[str]:
    """Return the iterations of both sweeps of dual_schwarz, and their ratio, beside a paper's."""
    a, b = (solve(f, weight, tv, sweep=sweep, **options) for sweep in SWEEPS)
    return [
        f"{a.iterations} ({printed[0]})",
        f"{b.iterations} ({printed[1]})",
        f"{b.iterations / a.iterations:.1f} ({printed[1] / printed[0]:.1f})",
    ]


def without_overlap(barbara: np.ndarray) -> str:
    f, rows = noisy(barbara, 0, 0.03), []
    for counts, printed in {
        (1, 2): (6, 16),
        (1, 4): (7, 19),
        (2, 2): (7, 22),
        (1, 8): (8, 22),
        (1, 16): (10, 26),
        (4, 4): (8, 26),
    }.items():
        options = {"type": "dual_schwarz", "subdomains": counts, "sub_rtol": 1e-6}
        ours = sweeps(f, 0.13, "anisotropic", printed, **options)
        rows.append(["{}×{}".format(*counts), *ours])
    return table(["subdomains", *SWEEPS, "ratio"], rows)


class Forgetful(DualSchwarz):
    """Starts each local solve from theta_k p, and so discards what the relaxation left undone."""

    def correct(self, stage: list[int], start: np.ndarray, left: float = 0.0) -> None:
        """Find the corrections without a warm start."""
        super().correct(stage, start)


def chang_noise(clean: np.ndarray) -> np.ndarray:
    return 255 * clean + np.random.default_rng(0).normal(0, 50, clean.shape)


def with_overlap(peppers: np.ndarray) -> str:
    f, rows = chang_noise(peppers), []
    for n, overlap, printed in (
        (2, 8, (20, 79)),
        (2, 32, (19, 76)),
        (2, 256, (15, 63)),
        (8, 32, (15, 61)),
        (16, 32, (11, 50)),
    ):
        overlap = max(overlap * len(f) // 2048, 1)
        options = {"subdomains": (n, n), "overlap": overlap, "sub_type": "chambolle"}
        options |= {"sub_step": 0.25}
        options |= {"sub_rtol": 0, "sub_max_it": 10, "rtol": 1e-2}
        cold = sweeps(f, 60, "isotropic", printed, type=Forgetful, **options)
        warm = solve(f, 60, "isotropic", type="dual_schwarz", sweep="additive", **options)
        rows.append([f"{n}×{n}", overlap, *cold, warm.iterations])
    return table(["subdomains", "overlap", *SWEEPS, "ratio", "additive, warm"], rows)


def overlap_width(peppers: np.ndarray) -> str:
    f, widths = chang_noise(transform.resize(peppers, (128, 128))), (1, 2, 4, 8, 16, 24)
    options = {"type": "dual_schwarz", "subdomains": (2, 2), "rtol": 1e-6}
    options |= {"sub_rtol": 0, "sub_max_it": 2000}
    ours = [solve(f, 60, "isotropic", overlap=k, **options).iterations for k in widths]
    rows = [["iterations", *ours], ["in the paper", "", 1000, 981, 937, 857, 806]]
    return table(["overlap", *map(str, widths)], rows)


def acceleration(peppers: np.ndarray) -> str:
    f, rows = noisy(peppers), []
    options = {"type": "dual_schwarz", "sweep": "additive", "subdomains": (4, 4), "rtol": 1e-6}
    for tv in ("anisotropic", "isotropic"):
        for overlap in (2, 8):
            plain, fast = (
                solve(f, 0.1, tv, overlap=overlap, accelerate=on, **options).iterations
                for on in (False, True)
            )
            rows.append([tv, overlap, plain, fast, f"{plain / fast:.1f}"])
    return table(["TV", "overlap", "additive", "accelerated", "ratio"], rows)


#: Each section of docs/papers.md, what makes its table, and from which images.
TABLES: dict[str, tuple[Callable[..., str], list[str]]] = {
    "noise": (survey_noise, ["peppers", "cameraman"]),
    "schwarz": (survey_schwarz, ["peppers"]),
    "substructuring": (survey_substructuring, ["peppers"]),
    "nonoverlapping": (without_overlap, ["barbara"]),
    "overlapping": (with_overlap, ["peppers"]),
    "overlap": (overlap_width, ["peppers"]),
    "stitching": (stitching_table, ["peppers"]),
    "blocks": (blocks_table, ["cameraman"]),
    "two_level": (two_level_table, ["boat"]),
    "acceleration": (acceleration, ["peppers"]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, stand_in in STAND_INS.items():
        parser.add_argument(f"--{name}", metavar="FILE", help=f"default: skimage.data.{stand_in}")
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--size", type=int, default=512, help="resize the images to this width")
    parser.add_argument("--publish", action="store_true", help="also rewrite docs/papers.md")
    arguments = parser.parse_args()
    paths = {name: getattr(arguments, name) for name in STAND_INS}
    needed = {name for section in arguments.only for name in TABLES[section][1]}
    if arguments.size < 128:
        parser.error("--size must be at least 128")
    if arguments.publish and (arguments.size != 512 or not all(paths[name] for name in needed)):
        parser.error(f"--publish needs --size 512 and the images {', '.join(sorted(needed))}")
    try:
        images = {name: read(paths[name], STAND_INS[name], arguments.size) for name in needed}
    except (OSError, ValueError) as error:
        parser.error(f"cannot read an image: {error}")
    for section in arguments.only:
        make, names = TABLES[section]
        sources = ", ".join(paths[name] or f"skimage.data.{STAND_INS[name]}" for name in names)
        print(f"## {section}, on {sources}", flush=True)
        text = make(*(images[name] for name in names))
        if arguments.publish:
            publish("papers.md", section, text)
        else:
            print(f"\n{text}\n", flush=True)


if __name__ == "__main__":
    main()
