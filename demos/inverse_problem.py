"""Recover a piecewise-constant conductivity from noisy measurements of the field inside a body.

The potential y solves div(exp(m) grad y) = 0. We minimise misfit(m) + weight TV(m) by accelerated
proximal gradients: ``firedrake.adjoint`` differentiates the misfit, and the proximal step of the
total variation is a denoising problem, which one `TVSolver` solves again and again.
"""

import argparse
import sys
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False, add_help=False)
parser.add_argument("--help", action="help", help="show this; -help shows the solver's options")
parser.add_argument("--cells", type=int, default=32, help="along each side of the square")
parser.add_argument("--noise", type=float, default=0.2, help="on a field of size 1")
parser.add_argument("--weight", type=float, default=0.0015, help="of the total variation")
parser.add_argument("--step", type=float, default=0.3, help="of the gradient descent")
parser.add_argument("--iterations", type=int, default=40)
args, sys.argv[1:] = parser.parse_known_args()  # Firedrake gives the rest to PETSc

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from firedrake.pyplot import tripcolor

from fe_ddtv import L2, TVProblem, TVSolver

mesh = UnitSquareMesh(args.cells, args.cells, diagonal="crossed")
V, x = FunctionSpace(mesh, "DG", 0), SpatialCoordinate(mesh)
disk = (x[0] - 0.32) ** 2 + (x[1] - 0.65) ** 2 < 0.18**2
bar = And(abs(x[0] - 0.75) < 0.125, abs(x[1] - 0.375) < 0.25)
truth = Function(V).interpolate(conditional(disk, 1, conditional(bar, -1, 0)))


def field(m):
    """Return grad y for two experiments, with a voltage along either axis."""
    W = VectorFunctionSpace(mesh, "CG", 1)
    y, a = Function(W), inner(exp(m) * grad(TrialFunction(W)), grad(TestFunction(W))) * dx
    solve(
        a == inner(Constant((0, 0)), TestFunction(W)) * dx, y, bcs=DirichletBC(W, x, "on_boundary")
    )
    return grad(y)


measured = Function(TensorFunctionSpace(mesh, "DG", 0)).interpolate(field(truth))
rng = np.random.default_rng(mesh.comm.rank)
measured.dat.data[:] += rng.normal(0, args.noise, measured.dat.data.shape)

# Record the forward problem once. From then on, misfit(m) replays it.
continue_annotation()
control = Function(V)
misfit = ReducedFunctional(assemble((field(control) - measured) ** 2 / 2 * dx), Control(control))
pause_annotation()


def recover(weight):
    """Return the minimiser, and the iterations that each proximal step took."""
    m, previous, ahead, descended = (Function(V) for _ in range(4))
    # Each solve reads `descended` anew, and starts from the answer and the dual field of the last.
    proximal = TVSolver(TVProblem(L2(descended), m, weight=args.step * weight))
    counts = []
    for k in range(args.iterations):
        misfit(ahead)
        descended.assign(ahead - args.step * misfit.derivative(apply_riesz=True))
        previous.assign(m)
        counts.append(proximal.solve().iterations)
        ahead.assign(m + k / (k + 3) * (m - previous))
    return m, counts


plain, _ = recover(0.0)
regularised, counts = recover(args.weight)
without, with_tv = (norm(m - truth) / norm(truth) for m in (plain, regularised))
PETSc.Sys.Print(f"relative error: without TV {without:.4f}, with TV {with_tv:.4f}")
PETSc.Sys.Print("iterations of each proximal step:", *counts)

if mesh.comm.size == 1:  # Firedrake draws on one rank only
    figure, axes = plt.subplots(1, 3, figsize=(12, 4.1), layout="constrained")
    titles = ("log conductivity", f"without TV: error {without:.0%}", f"TV: error {with_tv:.0%}")
    for axis, m, title in zip(axes, (truth, plain, regularised), titles, strict=True):
        colours = tripcolor(m, axes=axis, vmin=-1.3, vmax=1.3, cmap="RdBu_r")
        axis.set(title=title, aspect="equal", xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[])
    figure.colorbar(colours, shrink=0.8)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/inverse_problem.png", dpi=110)
    print("wrote output/inverse_problem.png")
