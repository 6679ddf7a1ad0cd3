"""Recover a piecewise-constant conductivity from noisy measurements of the field inside a body.

The potential y solves div(exp(m) grad y) = 0. ``firedrake.adjoint`` records how the misfit depends
on m, and one solve minimises the misfit plus the total variation of m, in DG0 and then in CG1.
"""

import argparse
import sys
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False, add_help=False)
parser.add_argument("--help", action="help", help="show this; -help shows the solver's options")
parser.add_argument("--cells", type=int, default=32, help="along each side of the square")
parser.add_argument("--noise", type=float, default=0.2, help="on a field of size 1")
parser.add_argument("--weight", type=float, default=0.0015, help="of the total variation")
args, sys.argv[1:] = parser.parse_known_args()  # Firedrake gives the rest to PETSc

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.adjoint import *
from firedrake.pyplot import tripcolor

from fe_ddtv import Misfit, TVProblem, TVSolver

mesh = UnitSquareMesh(args.cells, args.cells, diagonal="crossed")
x = SpatialCoordinate(mesh)
disk = (x[0] - 0.32) ** 2 + (x[1] - 0.65) ** 2 < 0.18**2
bar = And(abs(x[0] - 0.75) < 0.125, abs(x[1] - 0.375) < 0.25)
truth = Function(FunctionSpace(mesh, "DG", 0))
truth.interpolate(conditional(disk, 1, conditional(bar, -1, 0)))


def field(m):
    """Return grad y for two experiments, with a voltage along either axis."""
    W = VectorFunctionSpace(mesh, "CG", 1)
    y, v, voltage = Function(W), TestFunction(W), DirichletBC(W, x, "on_boundary")
    a = inner(exp(m) * grad(TrialFunction(W)), grad(v)) * dx
    solve(a == inner(Constant((0, 0)), v) * dx, y, bcs=voltage)
    return grad(y)


measured = Function(TensorFunctionSpace(mesh, "DG", 0)).interpolate(field(truth))
rng = np.random.default_rng(mesh.comm.rank)
measured.dat.data[:] += rng.normal(0, args.noise, measured.dat.data.shape)

results, errors = {}, {}
for family, degree in (("DG", 0), ("CG", 1)):
    m = Function(FunctionSpace(mesh, family, degree))
    with set_working_tape():
        continue_annotation()
        J = ReducedFunctional(assemble((field(m) - measured) ** 2 / 2 * dx), Control(m))
        pause_annotation()
    result = TVSolver(TVProblem(Misfit(J), m, weight=args.weight)).solve()

    name, solves = f"{family}{degree}", result.history[-1].solves
    results[name], errors[name] = result, norm(m - truth) / norm(truth)
    PETSc.Sys.Print(f"{name}: relative error {errors[name]:.3f} after {solves} PDE solves")

if mesh.comm.size == 1:  # Firedrake draws on one rank only
    figure, axes = plt.subplots(1, 3, figsize=(12, 4.1), layout="constrained")
    panels = {f"{name}: error {errors[name]:.0%}": result.u for name, result in results.items()}
    for axis, (title, m) in zip(axes, ({"log conductivity": truth} | panels).items(), strict=True):
        colours = tripcolor(m, axes=axis, vmin=-1.3, vmax=1.3, cmap="RdBu_r")
        axis.set(title=title, aspect="equal", xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[])
    figure.colorbar(colours, shrink=0.8)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/inverse_problem.png", dpi=110)
    print("wrote output/inverse_problem.png")
