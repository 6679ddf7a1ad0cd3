"""Time each local solver under both substructuring methods, and on the whole domain."""

import warnings
from functools import partial

from common import noisy, photograph, publish, table, timed

import fe_ddtv

RTOL = 1e-6
SOLVERS = {
    **{name: {"type": name} for name in ["chambolle_pock", "fista"]},
    **{
        f"tao, {kind}": {"type": "tao", "tao_type": kind}
        for kind in ["bqnls", "blmvm", "bncg", "tron", "gpcg", "bntr", "bqpip"]
    },
    **{f"snes, {k}": {"type": "snes", "snes_type": k} for k in ["vinewtonrsls", "vinewtonssls"]},
    "semismooth_newton": {"type": "semismooth_newton"},
}
METHODS = ["primal_substructuring", "primal_dual_substructuring"]


def measure(image, options):
    solve = partial(fe_ddtv.denoise, image, 0.1, rtol=RTOL, options_prefix=None)
    options = options | {"threads": 1, "precision": "double", "subdomains": (2, 2)}
    with warnings.catch_warnings(action="ignore"):
        solve(solver_parameters={"ddtv": options | {"max_it": 1}})  # loads kernels and PETSc
    seconds, result = timed(partial(solve, solver_parameters={"ddtv": options}), 0.2)
    local = sum(record.local_iterations or 0 for record in result.history)
    counts = f"{result.iterations} / {local}" if local else result.iterations
    return f"{1000 * seconds:.0f} ms ({counts})" if result.converged else "not converged"


def main():
    image = noisy(photograph("camera", (32, 32)))
    rows = [
        [name, *(measure(image, {"type": m, "sub": own}) for m in METHODS), measure(image, own)]
        for name, own in SOLVERS.items()
    ]
    header = ["solver", *(f"in `{method}`" for method in METHODS), "whole domain"]
    publish("tuning.md", "local solvers", table(header, rows))


if __name__ == "__main__":
    main()
