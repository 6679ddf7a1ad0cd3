"""The trends that the papers on primal methods report, as Markdown tables.

Each function takes a clean grey image with values in [0, 1], and adds the paper's noise.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

import fe_ddtv


def _iterations(f: np.ndarray, weight: float, smoothing: float, **options: Any) -> str:
    """Return the iterations that the papers' stopping rule takes, and the gap that it leaves."""
    parameters = {f"ddtv_{name}": value for name, value in options.items()}
    parameters = {"ddtv_stop": "change", "ddtv_max_it": 1000, "ddtv_threads": 1} | parameters
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of an unproven omega, and of a stall
        result = fe_ddtv.denoise(
            f, weight, tv="isotropic", smoothing=smoothing, solver_parameters=parameters
        )
    return f"{result.iterations} ({f'{result.gap:.0e}' if result.converged else result.reason})"


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def _centre(image: np.ndarray, size: int) -> np.ndarray:
    return image[tuple(slice(max((n - size) // 2, 0), (n + size) // 2) for n in image.shape)]


# The settings of Lee, Lee, Woo and Yun (2016), section 4.
_PDS = {"type": "stitching", "plad_delta": 0.2, "plad_alpha": 0.3, "sub_rtol": 1e-3}
_STITCHING = {"sub_max_it": 10, "rtol": 1e-4, "max_it": 300}


def stitching_table(clean: np.ndarray) -> str:
    """Iterations (and gap) against the relaxation: Lee, Lee, Woo and Yun (2016), Table 3."""
    clean = _centre(clean, 256)
    f = 255 * clean + np.random.default_rng(0).normal(0, 20, clean.shape)
    omegas, rows = (0.5, 0.8, 1.0, 1.1, 1.2, 1.3, 1.5), []
    for name, sweep in (("sPDS", "multiplicative"), ("pPDS", "additive")):
        for n in (4, 8):
            setting = _PDS | _STITCHING | {"sweep": sweep, "subdomains": (n, n)}
            counts = [_iterations(f, 5, 0, relaxation=omega, **setting) for omega in omegas]
            rows.append([name, f"{n}×{n}", *counts])
    return _table(["method", "blocks", *(f"ω = {omega}" for omega in omegas)], rows)


def blocks_table(clean: np.ndarray) -> str:
    """Iterations (and the paper's) against the blocks: Lee, Lee, Woo and Yun (2016), Table 2."""
    clean = clean[::2, ::2]
    f, rows = 255 * clean + np.random.default_rng(0).normal(0, 20, clean.shape), []
    papers = {
        (1, 2): (10, 20, 5, 8),
        (2, 2): (10, 39, 5, 14),
        (1, 8): (9, 75, 5, 24),
        (4, 4): (9, 148, 5, 37),
        (4, 8): (9, 289, 5, 52),
        (8, 8): (9, 300, 6, 58),
    }
    for blocks, counts in papers.items():
        parallel = {"sweep": "additive", "relaxation": 1 / np.prod(blocks)}
        forms = [method | more for method in (_PDS, {"type": "bregman"}) for more in ({}, parallel)]
        ours = [_iterations(f, 5, 0, subdomains=blocks, **_STITCHING | form) for form in forms]
        cells = [f"{text.split()[0]} ({n})" for text, n in zip(ours, counts, strict=True)]
        rows.append(["×".join(map(str, blocks)), *cells])
    return _table(["blocks", "sPDS", "pPDS", "sBDD", "pBDD"], rows)


def two_level_table(clean: np.ndarray) -> str:
    """Iterations (and gap) with and without the coarse space: Xu, Tai and Wang (2010), Tables 3, 4.

    It uses the central 64×64 pixels, on the paper's scale of 0 to 255, in subdomains of 16×16. The
    first two rows have the paper's parameters; the others show where the coarse space matters.
    """
    clean = _centre(clean, 64)
    f = 255 * np.clip(clean + np.random.default_rng(0).normal(0, 0.2, clean.shape), 0, 1)
    rows = []
    for weight, beta, rtol, overlap in (
        (40, 1e-4, 1e-4, 4),
        (40, 0.1, 1e-6, 4),
        (400, 0.1, 1e-4, 2),
        (400, 100, 1e-6, 2),
    ):
        options = {"type": "two_level", "subdomains": (4, 4), "overlap": overlap, "rtol": rtol}
        whole = _iterations(f, weight, beta, type="lagged_diffusivity", rtol=rtol)
        counts = [_iterations(f, weight, beta, coarse=on, **options) for on in (False, True)]
        rows.append([*(f"{value:g}" for value in (weight, beta, rtol, overlap)), whole, *counts])
    return _table(["weight", "β", "tolerance", "overlap", "whole domain", "DD", "DDC"], rows)
