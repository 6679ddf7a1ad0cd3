"""A new method, which runs unchanged under mpiexec: additive Schwarz with an exact line search."""

import numpy as np
from mpi4py.MPI import COMM_WORLD

import fe_ddtv


class LineSearchSchwarz(fe_ddtv.DecompositionMethod):
    handles = frozenset()  # only the plain anisotropic model

    def setup(self):
        self.subdomains = self.domain.subdomains()
        self.problems = [self.whole.restricted(s) for s in self.subdomains]
        self.attach(self.subdomains, self.problems)

    def step(self):
        domain, total = self.domain, np.zeros_like(self.p)
        self.whole.primal(self.p, self.u)
        domain.exchange(self.u)
        for s, problem in zip(self.subdomains, self.problems, strict=True):
            theta = np.stack([s.partition_of_unity()] * len(self.p), dtype=self.p.dtype)
            problem.bound = theta * self.whole.bound
            problem.p[...] = theta[:, np.newaxis] * s.restrict_faces(self.p)
            problem.g[...] = s.restrict(self.u) - s.space.div(problem.p)
        self.solve_locally()
        for s, problem in zip(self.subdomains, self.problems, strict=True):
            total[(..., *s.faces)] += problem.p
        domain.accumulate_faces(total)
        change = domain.space.div(total - self.p)
        omega = np.clip(-domain.dot(self.u, change) / (domain.dot(change, change) or 1), 0, 1)
        self.p += omega * (total - self.p)
        self.u += omega * change


if __name__ == "__main__":
    image = np.tri(48) + np.random.default_rng(0).normal(0, 0.1, (48, 48))
    options = {"ddtv_type": LineSearchSchwarz, "ddtv_subdomains": 4, "ddtv_converged_reason": True}
    result = fe_ddtv.denoise(image, 0.1, solver_parameters=options, comm=COMM_WORLD)
