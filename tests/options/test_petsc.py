"""What PETSc's users expect beyond the options themselves, and options of a user's own."""

import re

import pytest
from support.grids import picture
from support.solving import with_defaults

import fe_ddtv
from fe_ddtv.local.fista import Fista
from fe_ddtv.methods.dual_schwarz import DualSchwarz
from fe_ddtv.options.options import command_line

solve = with_defaults(picture((11, 9)), rtol=1e-2)


def test_the_log_counts_the_messages_of_an_exchange(run, tmp_path):
    (tmp_path / "script.py").write_text(
        "import fe_ddtv, numpy\n"
        "from mpi4py import MPI\n"
        "fe_ddtv.denoise(numpy.tri(16), 0.1, comm=MPI.COMM_WORLD)\n"
    )
    options = "-log_view -ddtv_type primal_substructuring -ddtv_subdomains 2,1"
    output = run("script.py", *options.split(), ranks=2).stdout
    count, *_, messages, length, _ = re.search(r"DDTVExchange(.*)", output)[1].split()[:9]
    # Each exchange is a message each way, of 16 cells, perhaps with their 32 faces.
    # Setting up a PetscSF, for the halo and for the interface, takes one more.
    assert float(messages) == 2 * (int(count) + 2) and 64 <= float(length) <= 256


@pytest.mark.parallel([1, 2])
def test_the_solver_keeps_a_dmda_with_its_partition():
    import firedrake as fd

    f = fe_ddtv.to_function(picture((12, 7)), fe_ddtv.PixelMesh((12, 7)))
    problem = fe_ddtv.TVProblem(fe_ddtv.L2(f), fd.Function(f.function_space()), 0.1)
    solver = fe_ddtv.TVSolver(problem, solver_parameters={"ddtv_subdomains": (3, 1)})
    dm = solver.dm
    solver.solve()
    assert solver.dm is dm and dm.getSizes() == (7, 12)
    assert [slice(*ends) for ends in dm.getRanges()[::-1]] == list(solver.domain.box)


@pytest.mark.filterwarnings("error:.*has no use for")
@pytest.mark.parametrize(
    "options",
    [
        {"type": "snes", "ksp_type": "cg", "pc_type": "gamg", "mg_coarse_pc_type": "svd"},
        {"type": "snes", "pc_type": "redundant", "redundant_pc_type": "cholesky"},
        {"type": "dual_schwarz", "sub": {"type": "snes", "pc_type": "asm", "sub_pc_type": "lu"}},
    ],
)
def test_the_keys_of_nested_solvers_reach_petsc(options):
    options["method"] = options.pop("type")
    assert solve(**options).converged


@pytest.mark.filterwarnings("error:.*has no use for")
@pytest.mark.parallel([1, 2])
def test_the_monitor_and_the_view_go_to_files(comm, tmp_path, capfd):
    folder = comm.bcast(tmp_path)
    if comm.rank == 0:
        (folder / "monitor").write_text("old\n")
        (folder / "view").write_text("old\n")
    options = {
        "monitor": f":{folder}/monitor",
        "view": f"ascii:{folder}/view::append",
        "comm": comm,
    }
    lines = sum(len(solve("tao", **options).history) for _ in range(2))
    comm.Barrier()
    assert len(re.findall("ddtv energy|old", (folder / "monitor").read_text())) == lines
    assert re.match(r"(?s)old\nDDTV Object.*Tao Object.*DDTV Object", (folder / "view").read_text())
    assert not capfd.readouterr().out
    with pytest.raises(OSError, match="ddtv_monitor cannot write"):
        solve(monitor=f":{folder}/nowhere/monitor", comm=comm)


class Counting(Fista):
    declared_options = [fe_ddtv.Option("sub_loud", bool, False, "say when a solve begins")]

    def restart(self):
        print("begins") if self.options["sub_loud"] else None
        super().restart()


class Shy(DualSchwarz):
    sub_type = Counting
    declared_options = [fe_ddtv.Option("shyness", float, 1.0, "what divides the relaxation")]

    def relaxation(self, proven=None):
        return super().relaxation(proven) / self.options["shyness"]


def test_a_class_declares_options_of_its_own(capsys):
    bold = solve(Shy)
    with command_line(["-help", "-ddtv_view", "-ddtv_sub_loud", "-ddtv_shyness", "4"]):
        assert solve(Shy, shyness=2).iterations > 2 * bold.iterations
    output = capsys.readouterr().out
    assert "-ddtv_shyness <1>: what divides" in output and "-ddtv_sub_loud <false>" in output
    assert "\n  shyness: 4\n" in output and "\n    loud: true\n" in output and "begins" in output
    with command_line(["-ddtv_type", "fista"]), pytest.warns(match="no use for ddtv_shyness"):
        solve(Shy, shyness=2)
    for method, options, message in [
        (Shy, {"shyness": "very"}, "bad value 'very' for ddtv_shyness"),
        (Shy, {"shynes": 2}, "did you mean 'ddtv_shyness'"),
        ("auto", {"shyness": 2}, "unknown option"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve(method, **options)
