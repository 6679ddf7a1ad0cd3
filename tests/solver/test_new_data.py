"""A method is set up once, and then takes the data of one problem after another."""

import numpy as np
import pytest
from support.grids import picture

import fe_ddtv
from fe_ddtv.local.fista import Fista
from fe_ddtv.methods import METHODS, method_class
from fe_ddtv.methods.dual_decomposition import DualDecomposition

SHAPE = (12, 10)
F = picture(SHAPE)
KERNEL = np.array([[0, 1, 0], [1, 8, 1], [0, 1, 0]]) / 12
# `auto` has nothing worth keeping, and the others need a smoothing, which deblurring refuses.
LEFT_OUT = ("auto", "two_level", "lagged_diffusivity")


def counting(base, takes_data):
    """Return a subclass of a method that notes its set-ups and its closings in `events`."""

    class Counting(base):
        events = []

        def setup(self):
            self.events.append("setup")
            super().setup()

        def close(self):
            self.events.append("close")
            super().close()

    if takes_data:
        Counting.take_data = base.take_data
    return Counting


@pytest.mark.filterwarnings("ignore::fe_ddtv.ConvergenceWarning", "ignore:.* has no use for")
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", [name for name in METHODS if name not in LEFT_OUT])
def test_a_denoiser_that_is_set_up_once_takes_the_steps_of_a_new_one(name, comm):
    kept = counting(method_class(name), takes_data=True)
    anew = counting(method_class(name), takes_data=False)

    def deblurred(kind):
        options = {"type": kind, "subdomains": (2, 2), "stop": "none", "max_it": 4}
        # Fixed counts of local iterations leave the local solvers nothing to learn.
        options |= {"outer": "fista", "sub_rtol": 0, "sub_max_it": 4, "precision": "double"}
        return fe_ddtv.deblur(F, KERNEL, 0.02, solver_parameters={"ddtv": options}, comm=comm)

    np.testing.assert_allclose(deblurred(kept).u, deblurred(anew).u, atol=1e-8)
    assert kept.events == ["setup", "close"]
    assert anew.events == ["setup", "close"] * 4


@pytest.mark.parametrize(
    "name",
    ["primal_dual_substructuring", "primal_substructuring", "dual_schwarz", "stitching", "fista"],
)
def test_a_term_keeps_its_method_for_other_data_and_other_steps(name):
    kind = counting(method_class(name), takes_data=True)
    options = {"type": kind, "subdomains": (2, 2), "precision": "double"}
    term = fe_ddtv.TotalVariation(SHAPE, 0.1, solver_parameters={"ddtv": options})
    cases = [(F, 1.0), (F[::-1], 1.0), (2 * F, 0.4), (F + 0.5, 2.0)]
    results = []
    for x, tau in cases:
        term.prox(x, tau, atol=1e-3)
        results.append(term.result)
    assert kind.events == ["setup"]
    for result, (x, tau) in zip(results, cases, strict=True):
        assert np.linalg.norm(result.u - fe_ddtv.denoise(x, 0.1 * tau, rtol=1e-12).u) < 1e-3


def test_a_subclass_that_reads_the_data_in_its_setup_is_set_up_for_each_problem():
    class Cached(DualDecomposition):
        def setup(self):
            super().setup()
            self.data = self.whole.g.copy()

        def step(self):
            self.whole.g = self.data
            super().step()

    term = fe_ddtv.TotalVariation(SHAPE, 0.1, solver_parameters={"ddtv_type": Cached})
    for x in (F, F[::-1]):
        np.testing.assert_allclose(term.prox(x), fe_ddtv.denoise(x, 0.1).u, atol=0.02)


def test_a_users_local_solver_is_closed_at_the_end_of_each_solve():
    unclosed = set()

    class Holding(Fista):
        def setup(self):
            super().setup()
            unclosed.add(self)

        def close(self):
            unclosed.remove(self)

    options = {"type": "dual_schwarz", "sub_type": Holding, "subdomains": (2, 2)}
    term = fe_ddtv.TotalVariation(SHAPE, 0.1, solver_parameters={"ddtv": options})
    for x in (F, F[::-1]):
        term.prox(x)
        assert term.result.iterations > 0 and not unclosed


@pytest.mark.parallel([1, 2])
def test_a_second_solve_of_a_tvsolver_is_not_set_up_again(comm):
    import firedrake as fd

    kind = counting(method_class("primal_dual_substructuring"), takes_data=True)
    mesh = fd.UnitSquareMesh(6, 6, comm=comm)
    V = fd.FunctionSpace(mesh, "DG", 0)
    x, y = fd.SpatialCoordinate(mesh)
    f = fd.Function(V)
    weight = fd.Constant(0.01)
    problem = fe_ddtv.TVProblem(fe_ddtv.L2(f), fd.Function(V), weight)
    options = {"type": kind, "subdomains": 4, "precision": "double"}
    solver = fe_ddtv.TVSolver(problem, solver_parameters={"ddtv": options})
    for data, value in [(fd.sin(9 * x), 0.01), (fd.cos(7 * x * y), 0.02)]:
        f.interpolate(data)
        weight.assign(value)
        energy = solver.solve().energy
        assert energy == pytest.approx(fe_ddtv.TVSolver(problem).solve().energy, rel=1e-4)
    assert kind.events == ["setup"]


def test_the_energy_of_a_result_shows_that_its_problem_is_unchanged():
    """The u of a short step lags behind its p, as if the data had moved."""
    options = {"ddtv_type": "chambolle_pock", "ddtv_check_every": 1}
    first = fe_ddtv.denoise(F, 1e-5, solver_parameters=options)
    again = fe_ddtv.denoise(F, 1e-5, initial=first, solver_parameters=options)
    assert again.iterations == 0 and np.array_equal(again.u, first.u)
