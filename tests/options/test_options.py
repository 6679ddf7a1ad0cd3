"""Options, as a PETSc user expects them, and classes from outside the package."""

import re
import runpy
import warnings

import numpy as np
import pytest
from PIL import Image
from support import ROOT
from support.grids import assert_certified, optimum, picture

import fe_ddtv
from fe_ddtv.citations import PAPERS
from fe_ddtv.methods import METHODS, method_class
from fe_ddtv.options import OPTIONS, Options
from fe_ddtv.options.options import command_line

F = picture((11, 9))
TAO = {"type": "primal_dual_substructuring", "subdomains": (2, 2), "sub_type": "tao"}

SCRIPT = """
import numpy as np
from firedrake import *
from fe_ddtv import L2, PixelMesh, TVProblem, TVSolver, to_function

f = to_function(np.tri(8) + np.random.default_rng(0).normal(0, 0.1, (8, 8)), PixelMesh((8, 8)))
problem = TVProblem(L2(f), Function(f.function_space()), weight=0.1)
parameters = {
    "ddtv_type": "primal_dual_substructuring",
    "ddtv_subdomains": (2, 2),
    "ddtv_rtol": 1e-2,
    "ddtv_sub": {"type": "tao", "tao_type": "bqnls", "tao_max_it": 77},
}
for prefix in ("", "second"):
    PETSc.Sys.Print("SOLVER")
    TVSolver(problem, solver_parameters=parameters, options_prefix=prefix).solve()
PETSc.Sys.Print("SOLVER")
"""


def denoise(prefix="", comm=None, **options):
    parameters = {"ddtv": options}
    return fe_ddtv.denoise(F, 0.1, solver_parameters=parameters, options_prefix=prefix, comm=comm)


@pytest.fixture
def script(run, tmp_path):
    """Run the Firedrake script; return the output before, of each solver, and at the exit."""
    (tmp_path / "script.py").write_text(SCRIPT)

    def script(arguments, ranks=1):
        env = {"FIREDRAKE_DISABLE_OPTIONS_LEFT": "0"}
        return run("script.py", *arguments.split(), ranks=ranks, env=env).stdout.split("SOLVER")

    return script


def left(output):
    return set(re.findall(r"Option left: name:-(\w+)", output))


def test_script_tuned_from_the_command_line(script):
    _, first, second, end = script(
        "-ddtv_sub_tao_type tron -ddtv_sub_tao_monitor -ddtv_view -ddtv_subdomains 2,1 "
        "-ddtv_monitor -ddtv_converged_reason -second_ddtv_view -options_left -citations "
        "-ddtv_overlap 3 -ddtv_sub_snes_rtol 0.1 -third_ddtv_rtol 1"
    )
    assert re.search(r"for ddtv_sub_ solve.\n +0 TAO, +Function value", first)
    assert re.search(r"Tao Object: \(ddtv_sub_\) 1 MPI process\n +type: tron", first)
    assert "2x1 subdomains" in first and "(max: 77)" in first
    assert re.search(r"1 ddtv energy \S+ gap \S+ interface jump \S+ local iterations \d", first)
    assert "ddtv solve converged due to gap" in first
    assert re.search(r"Tao Object: \(second_ddtv_sub_\) 1 MPI process\n +type: bqnls", second)
    assert "2x2 subdomains" in second and "TAO," not in second and "energy" not in second
    assert left(end) == {"ddtv_overlap", "ddtv_sub_snes_rtol", "third_ddtv_rtol"}
    assert [key for key in PAPERS if key in end] == ["LeePark2020"]


def test_script_with_other_solvers_from_a_file_on_two_ranks(script, tmp_path):
    (tmp_path / "options").write_text(
        "-ddtv_sub_type snes  # and a comment\n-ddtv_sub_snes_type vinewtonssls\n"
        "-ddtv_sub_ksp_type bcgs\n-ddtv_sub_pc_type ilu\n-ddtv_view\n"
    )
    _, first, second, end = script(
        "-options_file options -second_ddtv_type tao -second_ddtv_tao_type gpcg "
        "-second_ddtv_tao_monitor -second_ddtv_view -log_view -options_left",
        ranks=2,
    )
    assert first.count("DDTV Object: (ddtv_) 2 MPI processes") == first.count("SNES Object") == 1
    for name, kind in [("SNES", "vinewtonssls"), ("KSP", "bcgs"), ("PC", "ilu")]:
        assert re.search(rf"{name} Object: \(ddtv_sub_\) 1 MPI process\n +type: {kind}", first)
    assert re.search(r"Tao Object: \(second_ddtv_\) 2 MPI processes\n +type: gpcg", second)
    assert "0 TAO," in second
    for name in ("SetUp", "LocalSolves", "Exchange", "Gap"):
        assert re.search(rf"^DDTV{name} +[1-9]", end, re.MULTILINE)
    assert "There are no unused options" in end


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "gb18030"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_an_options_file_as_editors_save_it(tmp_path, encoding, end):
    lines = ["# Réglages", "-ddtv_rtol 0.5  # l'écart", "-ddtv_max_it\t7", "-ddtv_view"]
    (tmp_path / "options").write_bytes(end.join(lines).encode(encoding))
    with command_line(["-ddtv_rtol", "1", "-options_file", str(tmp_path / "options"), "in.png"]):
        options = Options()
    assert [options[name] for name in ("rtol", "max_it", "view")] == [0.5, 7, True]


def test_an_options_file_pasted_from_a_document(tmp_path):
    path = tmp_path / "options"
    with command_line(["-options_file", str(path)]):
        path.write_bytes("\u2013ddtv_rtol\xa01e\u22123 \u200b-ddtv_type \u201cfista\u201d".encode())
        assert [Options()[name] for name in ("rtol", "type")] == [1e-3, "fista"]
        path.write_text("-ddtv_type 'fista")
        with pytest.raises(ValueError, match="-options_file .*options: no closing quotation"):
            Options()


def test_petsc_options_from_the_shell(run, tmp_path):
    Image.fromarray(np.uint8(np.clip(F, 0, 1) * 255)).save(tmp_path / "in.png")
    # PETSc could not read this file by itself.
    (tmp_path / "options").write_text("-ddtv_sub_tao_converged_reason\n-log_view", "utf-16")
    command = (
        "-m fe_ddtv denoise in.png out.png --weight 0.1 -ddtv_type dual_schwarz -ddtv_overlap 1 "
        "-ddtv_sub_type tao -ddtv_sub_tao_type gpcg -options_file options -ddtv_rtol 0.01 "
        "-help -citations -options_left -ddtv_step 2"
    )
    output = run(*command.split()).stdout
    assert "-ddtv_rtol <0.0001>" in output and "-ddtv_sub_tao_gatol" in output
    assert "TAO ddtv_sub_ solve converged" in output and "DDTVLocalSolves" in output
    assert [key for key in PAPERS if key in output] == ["ChangTaiWangYang2015"]
    assert left(output) == {"ddtv_step"}


def test_without_petsc(run, tmp_path):
    (tmp_path / "script.py").write_text(
        "import sys\n"
        "sys.modules['petsc4py'] = sys.modules['mpi4py'] = None\n"
        "import fe_ddtv, numpy\n"
        "assert fe_ddtv.denoise(numpy.tri(8), 0.1).converged\n"
        "fe_ddtv.denoise(numpy.tri(8), 0.1, solver_parameters={'ddtv_type': 'tao'}, "
        "options_prefix=None)\n"
    )
    done = run("script.py", "-help", "-ddtv_view", "-ddtv_type", "semismooth_newton", check=False)
    assert all(f"  -ddtv_{name} <" in done.stdout for name in OPTIONS)
    assert re.search(r"type: semismooth_newton\n(.*\n)*  newton_beta: 7\n", done.stdout)
    assert "ImportError: ddtv_type tao needs PETSc" in done.stderr


def test_no_prefix_takes_nothing_from_the_command_line(capfd):
    from petsc4py import PETSc

    database = PETSc.Options()
    database["ddtv_sub_tao_type"], database["ddtv_sub_tao_max_it"] = "tron", 5
    try:
        before = database.getAll()
        denoise(None, **TAO, view=True, rtol=0.1, sub_tao_gttol=0.25, sub_tao_monitor=True)
        assert database.getAll() == before
    finally:
        del database["ddtv_sub_tao_type"], database["ddtv_sub_tao_max_it"]
    output = capfd.readouterr().out
    assert "type: bqnls" in output and "(max: 2000)" in output and "gttol=0.25" in output
    assert "0 TAO," in output


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sub_typ": "tao"}, "did you mean 'ddtv_sub_type'"),
        ({"sub_toa_monitor": None}, "did you mean 'ddtv_sub_tao_monitor'"),
        (TAO | {"sub_tao_maxit": 5}, "did you mean 'ddtv_sub_tao_max_it'"),
        ({"type": "snes", "ksp_tpye": "cg"}, "did you mean 'ddtv_ksp_type'"),
        (TAO | {"sub_type": "toa"}, "did you mean 'tao'"),
        (TAO | {"sub_tao_type": "bqnsl"}, "did you mean 'bqnls'"),
        (TAO | {"sub_tao_type": "nm"}, "expected one of bqnls"),
        (TAO | {"sub_tao_max_it": [3]}, "bad value .* for ddtv_sub_tao_max_it"),
        (TAO | {"sub_tao_max_it": "many"}, "(?s)PETSc refuses .*many"),
        (TAO | {"sub_type": "snes", "sub_pc_type": "jacoby"}, "(?s)PETSc refuses .*jacoby"),
        ({"type": "no_such_package.Method"}, "cannot load ddtv_type"),
    ],
)
def test_mistakes_are_named_on_every_rank(comm, options, message):
    with pytest.raises(ValueError, match=message):
        denoise(comm=comm, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"type": "fista", "sub_tao_type": "tron"}, "fista has no use for ddtv_sub_tao_type$"),
        (TAO | {"sub_type": "snes", "sub_tao_monitor": None}, "for ddtv_sub_tao_monitor$"),
        (TAO | {"sub_ksp_type": "cg"}, "with tao has no use for ddtv_sub_ksp_type$"),
        ({"type": "semismooth_newton", "newton_stripe": 5}, "for ddtv_newton_stripe$"),
    ],
)
def test_an_option_without_effect_is_reported(options, message):
    with pytest.warns(UserWarning, match=message):
        denoise(rtol=0.01, **options)


def test_options_with_effect_are_not_reported():
    with warnings.catch_warnings(action="error"), command_line(["-ddtv_sub_tao_gatol", "1e-9"]):
        denoise(**TAO, rtol=0.01, sub_tao_ls_type="armijo", step=3, error_if_not_converged=True)


def test_every_method_from_a_paper_cites_it():
    cited = {name: set(method_class(name).citations(Options())) - {None} for name in METHODS}
    assert {name for name in METHODS if not cited[name]} == {"tao", "snes"}  # PETSc cites itself
    assert set.union(*cited.values()) == set(PAPERS)
    assert cited["stitching"] == {"LeeLeeWooYun2016"} and cited["two_level"] == {"XuTaiWang2010"}


def test_the_manual_has_the_current_table():
    manual = (ROOT / "docs" / "options.md").read_text()
    table = runpy.run_path(ROOT / "scripts" / "options_table.py")["markdown_table"]()
    assert table in manual, "run python scripts/options_table.py"


@pytest.mark.parallel([1, 2])
def test_the_demo_method_converges():
    path = ROOT / "demos" / "new_method.py"
    assert len(path.read_text().splitlines()) < 40
    demo = runpy.run_path(str(path), run_name="__main__")
    assert demo["result"].converged
    assert_certified(demo["result"], demo["image"], 0.1)


class ProjectedGradient(fe_ddtv.LocalSolver):
    calls = 0

    def solve(self, tolerance, max_it):
        type(self).calls += 1
        problem, space = self.problem, self.problem.space
        for _ in range(20):
            problem.primal(problem.p, problem.u)
            problem.p += space.grad(problem.u) / space.norm2
            space.project(problem.p, problem.bound, problem.isotropic)
        problem.primal(problem.p, problem.u)
        return 20


def test_classes_load_by_their_dotted_names(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "demos")
    words = f"-ddtv_type new_method.LineSearchSchwarz -ddtv_sub_type {__name__}.ProjectedGradient"
    with command_line(words.split()):
        result = denoise(subdomains=4)
    assert ProjectedGradient.calls == 4 * result.iterations
    assert result.energy == pytest.approx(optimum(F, 0.1), rel=1e-4)


@pytest.mark.parallel([1, 2])
def test_callbacks_watch_and_stop(comm):
    seen = []
    # One rank's wish to stop is enough.
    stop = lambda record: comm.rank == 0 and record.iteration == 3  # noqa: E731
    result = denoise(comm=comm, **TAO, monitor=seen.append, stop=stop)
    assert result.reason == "callback" and [record.iteration for record in seen] == [0, 1, 2, 3]
