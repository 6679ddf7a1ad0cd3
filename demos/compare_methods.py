"""Solve one problem by several methods, and draw the gap that each has proved as it goes.

Each solver has its method's name as a prefix, so it can be tuned alone:
``-dual_schwarz_ddtv_overlap 4``.
"""

import argparse
import sys
import warnings
from pathlib import Path

METHODS = [
    "auto",
    "fista",
    "primal_substructuring",
    "primal_dual_substructuring",
    "dual_schwarz",
    "fast_block_jacobi",
    "primal_schwarz",
]
parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False, add_help=False)
parser.add_argument("--help", action="help", help="show this; -help shows the solver's options")
parser.add_argument("--methods", nargs="+", default=METHODS, help="values of ddtv_type")
parser.add_argument("--size", type=int, default=128, help="pixels along each side")
parser.add_argument("--subdomains", default="4,4", help="along each axis")
parser.add_argument("--weight", type=float, default=0.1, help="of the total variation")
parser.add_argument("--rtol", type=float, default=1e-6, help="the gap to reach")
args, sys.argv[1:] = parser.parse_known_args()  # Firedrake gives the rest to PETSc

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from skimage import data, transform

from fe_ddtv import L2, ConvergenceWarning, PixelMesh, TVProblem, TVSolver, to_function

clean = transform.resize(data.camera(), (args.size, args.size))  # CC0, by Lav Varshney
mesh = PixelMesh(clean.shape)
f = to_function(clean + np.random.default_rng(0).normal(0, 0.1, clean.shape), mesh)
problem = TVProblem(L2(f), Function(f.function_space()), weight=args.weight)

# A primal method may stall short of the minimiser. The table says so, in place of the warning.
warnings.simplefilter("ignore", ConvergenceWarning)
results = {}
PETSc.Sys.Print(f"{'method':28}{'iterations':>10}{'energy':>14}{'gap':>10}  reason")
for name in args.methods:
    parameters = {"ddtv_type": name, "ddtv_subdomains": args.subdomains, "ddtv_rtol": args.rtol}
    parameters["ddtv_threads"] = 1
    # The first round compiles the kernels. The second takes a new solver, which starts cold.
    for _ in range(2):
        r = TVSolver(problem, solver_parameters=parameters, options_prefix=name).solve()
    results[name] = r
    PETSc.Sys.Print(f"{name:28}{r.iterations:10}{r.energy:14.6f}{r.gap:10.1e}  {r.reason}")

if mesh.comm.rank == 0:
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
    for name, result in results.items():
        iterations, _, gaps, seconds, *_ = zip(*result.history[1:], strict=True)
        axes[0].loglog(iterations, gaps, ".-", markersize=4, label=name)
        axes[1].loglog(seconds, gaps, ".-", markersize=4)
    axes[0].set(xlabel="outer iterations", ylabel="gap")
    axes[1].set(xlabel="seconds")
    figure.legend(loc="outside right upper", frameon=False)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/compare_methods.png", dpi=110)
    print("wrote output/compare_methods.png")
