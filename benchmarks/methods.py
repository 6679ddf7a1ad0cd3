"""Plot the gap against the time that each method takes to prove it, for docs/methods.md."""

import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from common import DOCS, noisy, photograph, timed

import fe_ddtv
from fe_ddtv.methods import METHODS

TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
SECONDS = 2.5
DUAL = ["dual_schwarz", "fast_block_jacobi", "dual_decomposition"]
DUAL += ["primal_substructuring", "primal_dual_substructuring"]
PRIMAL = ["primal_schwarz", "stitching", "bregman", "two_level"]
SMOOTHED = {"two_level", "lagged_diffusivity"}


def curves(names: list[str]) -> dict[str, dict[str, Any]]:
    return {name + ", smoothed" * (name in SMOOTHED): {"type": name} for name in names}


OVERLAPPING = {"type": "dual_schwarz", "overlap": 4}
PANELS = {
    "Whole domain": curves([name for name in METHODS if name not in ["auto", *DUAL, *PRIMAL]]),
    "Decomposing p": curves(DUAL)
    | {
        "dual_schwarz, overlap 4": OVERLAPPING,
        "the same, additive": OVERLAPPING | {"sweep": "additive"},
        "the same, accelerated": OVERLAPPING | {"accelerate": True},
    },
    "Decomposing u": curves(PRIMAL),
}


def watchdog(record: Any) -> None:
    if record.time > SECONDS:
        raise TimeoutError


def solve(f: np.ndarray, options: dict[str, Any], rtol: float, **more: Any) -> fe_ddtv.Result:
    parameters = {"ddtv": options | {"subdomains": (2, 2), "threads": 1} | more}
    smoothing = 1e-4 if options["type"] in SMOOTHED else 0.0
    return fe_ddtv.denoise(f, 0.1, rtol=rtol, smoothing=smoothing, solver_parameters=parameters)


def measure(f: np.ndarray, options: dict[str, Any]) -> tuple[list[float], list[float], bool]:
    """Return the time and the gap of a whole call per tolerance, and whether the last stalled."""
    for rtol in TOLERANCES[1], TOLERANCES[-1]:  # to compile the kernels of both precisions
        solve(f[:16, :16], options, rtol, max_it=64)
    if options["type"] == "auto" or "substructuring" in options["type"]:
        solve(f, options, TOLERANCES[3])  # and those of the coarser grids
    times, gaps, stalled = [], [], False
    with suppress(TimeoutError):
        for rtol in TOLERANCES:
            limit = {"monitor": watchdog} if times else {}
            seconds, result = timed(partial(solve, f, options, rtol, **limit), 0.05)
            times.append(seconds)
            gaps.append(result.gap)
            if stalled := not result.converged:
                break
    return times, gaps, stalled


def main() -> None:
    warnings.simplefilter("ignore", fe_ddtv.ConvergenceWarning)
    f = noisy(photograph("camera", (128, 128)))
    figure, panels = plt.subplots(3, figsize=(8, 9), sharex=True, layout="constrained")
    auto = measure(f, {"type": "auto"})
    for axes, (title, methods) in zip(panels, PANELS.items(), strict=True):
        axes.loglog(*auto[:2], "k.-", linewidth=2, label="auto")
        for label, options in methods.items():
            try:
                times, gaps, stalled = measure(f, options)
            except ImportError as error:
                print(f"{label} is left out: {error}")
                continue
            print(
                f"{label:32}", *(f"{g:.0e} in {t:.3f} s," for t, g in zip(times, gaps, strict=True))
            )
            style = ".--" if options["type"] in SMOOTHED else ".-"
            (line,) = axes.loglog(times, gaps, style, label=label)
            if stalled:
                axes.plot(times[-1], gaps[-1], "x", color=line.get_color(), markersize=10)
        axes.set(title=title, ylabel="gap", ylim=(1e-7, 0.2))
        axes.grid(alpha=0.3)
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    panels[-1].set_xlabel("seconds")
    (DOCS / "images").mkdir(exist_ok=True)
    figure.savefig(DOCS / "images" / "methods.png", dpi=100)


if __name__ == "__main__":
    main()
