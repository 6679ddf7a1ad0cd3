"""General meshes: what grading costs, and auto against TAO. Rewrites docs/meshes.md."""

import argparse
import time

import firedrake as fd
import numpy as np
from common import publish, table, timed

from fe_ddtv import L2, TVProblem, TVSolver
from fe_ddtv.local.newton.tao import Tao
from fe_ddtv.methods.whole_domain import on_whole_domain


def towards_corner(points):
    return (110**points - 1) / 109


def towards_centre(points):
    radius = np.abs(2 * points - 1).max(axis=1, keepdims=True)
    return 0.5 + (points - 0.5) * (130**radius - 1) / 129 / np.maximum(radius, 1e-9)


def noisy_step(mesh):
    """Return a jump along the diagonal, which crosses the smallest cells, with noise of 0.1."""
    x, y = fd.SpatialCoordinate(mesh)
    f = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x > y, 0.8, 0.2))
    f.dat.data[:] += np.random.default_rng(0).normal(0, 0.1, f.dat.data.shape)
    return f


def solver_for(f, weight, **options):
    problem = TVProblem(L2(f), fd.Function(f.function_space()), weight)
    return TVSolver(problem, solver_parameters=options)


def grading(n):
    weights, rows, uniform = [0.03 / n, 0.1 / n, 1 / n], [], None
    moves = {"uniform": np.copy, "to a corner": towards_corner, "to the centre": towards_centre}
    for name, move in moves.items():
        mesh = fd.UnitSquareMesh(n, n)
        mesh.coordinates.dat.data[:] = move(mesh.coordinates.dat.data)
        f = noisy_step(mesh)
        sizes = fd.Function(f.function_space()).interpolate(fd.CellDiameter(mesh)).dat.data_ro
        counts = np.array([solver_for(f, weight).solve().iterations for weight in weights])
        uniform = counts if uniform is None else uniform
        cells = (f"{k} ({k / base:.1f}×)" for k, base in zip(counts, uniform, strict=True))
        rows.append([name, f"{sizes.max() / sizes.min():.0f}", *cells])
    header = [f"{2 * n * n:,} triangles", "ratio of diameters", *(f"weight {w:g}" for w in weights)]
    publish("meshes.md", "grading", table(header, rows))


def graded_substructuring(n):
    mesh, weights = fd.UnitSquareMesh(n, n), [0.03 / n, 0.1 / n, 0.3 / n, 1 / n]
    mesh.coordinates.dat.data[:] = towards_corner(mesh.coordinates.dat.data)
    rows = [
        [
            f"`{name}`",
            *(solver_for(noisy_step(mesh), w, ddtv_type=name).solve().iterations for w in weights),
        ]
        for name in ("primal_substructuring", "primal_dual_substructuring")
    ]
    header = ["4 subdomains", *(f"weight {w:g}" for w in weights)]
    publish("meshes.md", "graded substructuring", table(header, rows))


def against_tao(n, limit):
    f, weight = noisy_step(fd.UnitSquareMesh(n, n)), 0.05 / n
    set_up, solver = timed(lambda: solver_for(f, weight, ddtv_threads=1), 0, least=2)
    one, result = timed(lambda: solver.solve(initial=f), 0, least=2)
    solver = solver_for(f, weight)
    many, _ = timed(lambda: solver.solve(initial=f), 0, least=2)
    rows = [
        ["`auto`, all cores", f"{many:.2f} s", f"{result.gap:.1e}", f"{many / one:.1f}"],
        ["`auto`, one thread", f"{one:.2f} s", f"{result.gap:.1e}", "1"],
    ]
    seconds, gap, stopped = tao(f, weight, limit * one)
    more = "over " if stopped else ""
    rows.append(["`tao`", f"{more}{seconds:.1f} s", f"{gap:.1e}", f"{more}{seconds / one:.0f}"])
    header = [f"{2 * n * n:,} triangles", "solve", "gap", "time over that of one thread"]
    note = f"Making the `TVSolver` takes another {set_up:.1f} s, once, with either method."
    publish("meshes.md", "tao", f"{table(header, rows)}\n\n{note}")


def tao(f, weight, limit):
    """Return TAO's time and gap, and whether it was stopped short of the tolerance."""
    # A solve on a few cells compiles the kernels outside the clock.
    solver_for(noisy_step(fd.UnitSquareMesh(4, 4)), 0.01, ddtv_type="tao").solve()

    def late():
        return time.perf_counter() - start > limit

    class Interruptible(Tao):
        def finished(self, x, iterations):
            return super().finished(x, iterations) or late()

    class Limited(on_whole_domain(Interruptible)):
        def step(self):
            super().step()
            if late():
                raise TimeoutError(self.model.certify(self.u, self.p).gap)

    solver, start = solver_for(f, weight, ddtv_type=Limited), time.perf_counter()
    try:
        gap = solver.solve().gap
    except TimeoutError as stop:
        (gap,) = stop.args
    return time.perf_counter() - start, gap, gap > 1e-4


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=500, help="squares along a side, against TAO")
    parser.add_argument("--limit", type=float, default=40, help="stop TAO at this many times auto")
    args = parser.parse_args()
    grading(100)
    graded_substructuring(100)
    against_tao(args.side, args.limit)
