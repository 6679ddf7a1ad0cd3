"""The elements: a disk, CG1 against Newton's method, and a misfit. Rewrites the manual's tables."""

import argparse
import time

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from common import DOCS, publish, table
from firedrake import dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional
from firedrake.pyplot import tripcolor
from pyadjoint import continue_annotation, pause_annotation, set_working_tape

from fe_ddtv import L2, Misfit, TVProblem, TVSolver


def space_of(mesh, name):
    return fd.FunctionSpace(mesh, name[:2], int(name[2]))


def disk(_):
    """A disk of radius ½ in (-1, 1)² has the heights 0.6 and 0.1 π / (4 - π / 4) at weight 0.1."""
    sides, rows = (32, 64, 128), {name: [name] for name in ("DG0", "CG1", "CG2", "DG1", "CR1")}
    figure, axes = plt.subplots(1, 3, figsize=(12, 4.1), layout="constrained")
    panels = dict(zip(("DG0", "CG1", "CR1"), axes, strict=True))
    for n in sides:
        mesh = fd.RectangleMesh(n, n, 1, 1, -1, -1, diagonal="right")
        radius, dq = fd.sqrt(inner(*[fd.SpatialCoordinate(mesh)] * 2)), dx(degree=8)
        f, core = fd.conditional(radius < 0.5, 1, 0), fd.conditional(radius < 0.3, 1, 0)
        exact = fd.conditional(radius < 0.5, 0.6, 0.1 * np.pi / (4 - np.pi / 4))
        for name, row in rows.items():
            result = TVSolver(TVProblem(L2(f), u := fd.Function(space_of(mesh, name)), 0.1)).solve()
            row.append(f"{fd.assemble((u - exact) ** 2 * dq) ** 0.5:.3f}")
            if n == sides[-1]:
                loss = 1 - fd.assemble(core * u * dq) / fd.assemble(core * dq)
                row += [f"{loss:.3f}", f"{result.history[-1].time:.1f} s"]
            if n == sides[1] and name in panels:
                colours = tripcolor(u, axes=panels[name], vmin=0.05, vmax=0.65)
                panels[name].set(title=name, aspect="equal", xticks=[], yticks=[])
                panels[name].set(xlim=(-0.7, 0.7), ylim=(-0.7, 0.7))
    figure.colorbar(colours, shrink=0.8)
    figure.savefig(DOCS / "images" / "disk.png", dpi=70)
    header = ["element", *(f"error, {n}²" for n in sides), "loss of height", "solve"]
    publish("meshes.md", "disk", table(header, rows.values()))


def newton(f, weight, target, seconds):
    """Minimise smoothed TV by Newton's method, with ever less smoothing, to the energy `target`."""
    u, root = f.copy(deepcopy=True), fd.Constant(1.0)
    fidelity, square = (u - f) ** 2 / 2 * dx, inner(grad(u), grad(u))
    smoothed = fidelity + weight * fd.sqrt(square + root**2) * dx
    problem = fd.NonlinearVariationalProblem(fd.derivative(smoothed, u), u, objective=smoothed)
    options = {"snes_linesearch_type": "bt", "ksp_type": "preonly", "pc_type": "cholesky"}
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options | {"snes_rtol": 1e-2})
    start, steps, energy = time.perf_counter(), 0, np.inf

    def test(snes, iteration, norms):
        nonlocal energy, steps, first
        if not iteration:
            first = norms[2]
            return snes.ConvergedReason.ITERATING
        with u.dat.vec_wo as values:
            snes.getSolution().copy(values)
        steps, energy = steps + 1, fd.assemble(fidelity + weight * fd.sqrt(square) * dx)
        done = energy <= target or norms[2] < 0.05 * first or time.perf_counter() > start + seconds
        return snes.ConvergedReason.CONVERGED_ITS if done else snes.ConvergedReason.ITERATING

    first = 0.0
    solver.snes.setConvergenceTest(test)
    root.assign(fd.norm(grad(f)) / 4)
    while energy > target and time.perf_counter() < start + seconds:
        solver.solve()
        root.assign(float(root) / 4)
    return time.perf_counter() - start, steps, energy


def against_newton(args):
    for n in (8, args.side):  # the first compiles the forms and the kernels
        mesh, weight = fd.UnitSquareMesh(n, n), 0.05 / n
        x, y = fd.SpatialCoordinate(mesh)
        f = fd.Function(space_of(mesh, "CG1")).interpolate(fd.conditional(x > y, 0.8, 0.2))
        f.dat.data[:] += np.random.default_rng(0).normal(0, 0.1, f.dat.data.shape)
        start = time.perf_counter()
        problem = TVProblem(L2(f), fd.Function(f.function_space()), weight)
        solver = TVSolver(problem, solver_parameters={"ddtv_threads": 1})
        set_up, result = time.perf_counter() - start, solver.solve()
        ours = time.perf_counter() - start
        seconds, steps, energy = newton(f, weight, result.energy, args.limit * ours + 60 * (n == 8))
    late = "over " if energy > result.energy else ""
    rows = [
        [
            "`TVSolver`",
            f"{ours:.1f} s, of which {set_up:.1f} s make the solver",
            result.iterations,
            1,
        ],
        ["Newton", f"{late}{seconds:.0f} s", steps, f"{late}{seconds / ours:.0f}"],
    ]
    header = [f"{2 * n * n:,} triangles", "time", "iterations", "ratio"]
    publish("meshes.md", "newton", table(header, rows))


def conductivity(n, name, scale, **options):
    """Solve the problem of demos/inverse_problem.py, with the misfit and the weight scaled."""
    mesh = fd.UnitSquareMesh(n, n)
    x, W = fd.SpatialCoordinate(mesh), fd.VectorFunctionSpace(mesh, "CG", 1)

    def field(m):
        y, v = fd.Function(W), fd.TestFunction(W)
        a = inner(fd.exp(m) * grad(fd.TrialFunction(W)), grad(v)) * dx
        fd.solve(a == inner(fd.Constant((0, 0)), v) * dx, y, fd.DirichletBC(W, x, "on_boundary"))
        return grad(y)

    bar = fd.And(abs(x[0] - 0.75) < 0.125, abs(x[1] - 0.375) < 0.25)
    truth = fd.conditional(
        (x[0] - 0.32) ** 2 + (x[1] - 0.65) ** 2 < 0.18**2, 1, fd.conditional(bar, -1, 0)
    )
    measured = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0))
    measured.interpolate(field(fd.Function(space_of(mesh, "DG0")).interpolate(truth)))
    measured.dat.data[:] += np.random.default_rng(0).normal(0, 0.2, measured.dat.data.shape)
    with set_working_tape():
        continue_annotation()
        m = fd.Function(space_of(mesh, name))
        misfit = scale * fd.assemble((field(m) - measured) ** 2 / 2 * dx)
        pause_annotation()
        J = ReducedFunctional(misfit, Control(m))
    return TVSolver(TVProblem(Misfit(J), m, 0.0015 * scale), solver_parameters=options).solve()


def misfit(_):
    rows = []
    for name in ("DG0", "CG1"):
        counts = [conductivity(n, name, 1.0).history[-1].solves for n in (32, 64, 128)]
        tight = conductivity(32, name, 1.0, ddtv_rtol=1e-9).energy
        excess = max(conductivity(32, name, s).energy / (s * tight) - 1 for s in (1e-6, 1, 1e6))
        rows.append([name, *counts, f"{excess:.0e}"])
    header = ["element", "solves, 32²", "64²", "128²", "relative excess of the energy, 32²"]
    publish("inverse-problems.md", "misfit", table(header, rows))


if __name__ == "__main__":
    parts = {"disk": disk, "newton": against_newton, "misfit": misfit}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"out of {', '.join(parts)}; by default all")
    parser.add_argument("--side", type=int, default=500, help="squares along a side, for Newton")
    parser.add_argument("--limit", type=float, default=60, help="stop Newton at this many times us")
    arguments = parser.parse_args()
    for part in arguments.parts or parts:
        parts[part](arguments)
