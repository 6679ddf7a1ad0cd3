"""The decomposition methods as multiples of auto's time, and a coarse problem on the interface."""

import argparse
import time
from functools import partial

import numpy as np
from common import noisy, photograph, publish, table
from scipy import sparse
from scipy.sparse.linalg import spsolve

import fe_ddtv
from fe_ddtv.methods.primal_substructuring import PrimalSubstructuring

PRIMAL, PRIMAL_DUAL = "primal_substructuring", "primal_dual_substructuring"
CASES = {
    512: [(PRIMAL, 2), (PRIMAL, 16), (PRIMAL_DUAL, 2), (PRIMAL_DUAL, 16), ("dual_schwarz", 2)],
    2048: [(PRIMAL, 8), (PRIMAL_DUAL, 8)],
}


def denoise(f, weight, method, count, **more):
    options = {"type": method, **more} | ({"subdomains": (count, count)} if count else {})
    options |= {"overlap": 8} if method == "dual_schwarz" else {}
    return fe_ddtv.denoise(f, weight, solver_parameters={"ddtv": options})


def speed():
    rows = []
    for size, cases in CASES.items():
        f = noisy(photograph("camera", (size, size)))
        runs = [(*case, threads) for case in [("auto", None), *cases] for threads in (2, 1)]
        times, results = {run: [] for run in runs}, {}
        # In turns, so that a drift of the machine's speed meets all alike.
        for run in runs * (21 if size < 1000 else 4):
            start = time.perf_counter()
            results[run] = denoise(f, 0.1, *run[:2], threads=run[2])
            times[run].append(time.perf_counter() - start)
        best = {run: np.median(values[1:]) for run, values in times.items()}
        for method, count, _ in runs[::2]:
            two, one = best[method, count, 2], best[method, count, 1]
            name = f"`{method}`" + (f", {count}×{count}" if count else "")
            ratios = (f"{two / best['auto', None, 2]:.1f}", f"{one / two:.2f}")
            rows.append(
                [
                    f"{size}²",
                    name,
                    results[method, count, 2].iterations,
                    f"{1e3 * two:.0f} ms",
                    *ratios,
                ]
            )
    header = ["image", "method", "iterations", "time", "over `auto`", "gain of the second thread"]
    publish("performance.md", "substructuring", table(header, rows))


class WithCoarseProblem(PrimalSubstructuring):
    """Adds to each step a flux per edge between two subdomains, on its faces within the bound.

    The fluxes minimise the dual energy if each subdomain's u answers by a constant. Where its flat
    regions are smaller that overshoots, so only a share is taken.
    """

    declared_options = [fe_ddtv.Option("share", float, 0.1, "of the coarse correction")]

    def solve_interiors(self, q):
        """Return grad u on the interface, with the correction as part of the step."""
        grad_u = super().solve_interiors(q)
        labels = np.zeros(self.domain.space.shape, int)
        for k, part in enumerate(self.domain.parts()):
            labels[part] = k
        axes, cells = self.interface.faces
        pairs = labels.ravel()[[cells, cells + np.where(axes, 1, labels.shape[1])]]
        ends, edges = np.unique(pairs, axis=1, return_inverse=True)
        free = np.abs(q + self.tau * grad_u)[:, 0] < self.bound
        lengths = np.bincount(edges, free)
        identity = sparse.eye_array(labels.max() + 1, format="csr")
        inflow = (identity[ends[0]] - identity[ends[1]]).T * lengths
        matrix = inflow.T @ inflow * (identity.shape[0] / labels.size)
        # Circulations cost nothing, so the fine step's own curvature holds them.
        matrix += sparse.diags_array(0.03 * lengths / self.tau + 1e-9)
        fluxes = spsolve(matrix.tocsc(), np.bincount(edges, free * grad_u[:, 0]))
        return grad_u + self.options["share"] / self.tau * (free * fluxes[edges])[:, np.newaxis]


def coarse():
    f, rows, shares = noisy(photograph("camera", (512, 512))), [], (0.01, 0.03, 0.1)
    for weight, count in ((0.1, 2), (0.1, 16), (0.4, 16), (1.6, 16)):
        solve = partial(denoise, f, weight, count=count, check_every=1, max_it=500)
        results = [solve(PRIMAL), *(solve(WithCoarseProblem, share=share) for share in shares)]
        rows.append(
            [
                weight,
                f"{count}×{count}",
                *(r.iterations if r.converged else "over 500" for r in results),
            ]
        )
    header = ["weight", "subdomains", "without", *(f"share {share}" for share in shares)]
    publish("methods.md", "coarse", table(header, rows))


if __name__ == "__main__":
    parts = {"speed": speed, "coarse": coarse}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"out of {', '.join(parts)}; by default all")
    for part in parser.parse_args().parts or parts:
        parts[part]()
