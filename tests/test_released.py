"""What was released keeps working. Additions are welcome.

At a release, ``python tests/test_released.py COMMIT`` records the fe_ddtv that it imports.
"""

import argparse
import inspect
import json
import pickle
import pkgutil
import re
import sys
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import fe_ddtv
from fe_ddtv.cli.arguments import build_parser
from fe_ddtv.local import LOCAL_SOLVERS
from fe_ddtv.methods import METHODS
from fe_ddtv.options import OPTIONS

RECORDS = Path(__file__).parent / "released"
IMAGE = np.tri(6, 7)
# The manual names these too.
DEEPER = [
    "citations.PAPERS",
    "cli.main",
    "compat.denoise_tv_chambolle",
    "methods.primal_dual_substructuring.PrimalDualSubstructuring",
]


def ways_to_call(thing):
    try:
        parameters = inspect.signature(thing).parameters.values()
    except TypeError, ValueError:
        return
    for place, p in enumerate(parameters):
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            yield p.kind.description
        elif p.name != "self" and not p.name.startswith("_"):
            if p.kind != p.KEYWORD_ONLY:
                yield f"{p.name} at {place}"
            if p.kind != p.POSITIONAL_ONLY:
                yield f"{p.name} by name"
            default = re.sub(" at 0x.*>", ">", repr(p.default))
            yield f"needs {p.name}" if p.default is p.empty else f"{p.name}={default}"


def python_names():
    for name in [name for name in dir(fe_ddtv) if not name.startswith("_")] + DEEPER:
        thing = pkgutil.resolve_name(f"fe_ddtv.{name}")
        yield name, ways_to_call(thing)
        for member in dir(thing) if inspect.isclass(thing) else []:
            if member in ("add_note", "with_traceback"):
                # They are Python's own, and only newer versions give them a signature.
                yield f"{name}.{member}", ()
            elif not member.startswith("_"):
                yield f"{name}.{member}", ways_to_call(getattr(thing, member))


def options():
    registries = {"type": METHODS, "sub_type": LOCAL_SOLVERS}
    for name, option in OPTIONS.items():
        values = registries.get(name) or getattr(option.parse, "names", ())
        yield f"-ddtv_{name}", [f"default {option.default!r}", *values]


def flags(parser):
    for action in parser._actions:
        for flag in action.option_strings:
            yield f"{parser.prog} {flag}", [f"default {action.default!r}", *(action.choices or ())]
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from flags(command)


def interface():
    """Return each name with the facts that its users may rely on."""
    names = [*python_names(), *options(), *flags(build_parser())]
    return {name: list(facts) for name, facts in names}


@pytest.mark.parametrize("release", ["7bf59ae", "d8c9f71"])
def test_names_parameters_options_and_flags(release):
    then = json.loads((RECORDS / release / "interface.json").read_text())
    now = interface()
    assert [name for name in then if name not in now] == []
    # A need may be dropped but not added. With all other facts it is the other way round.
    broken = [
        f"{name}: {fact}"
        for name in then
        for fact in set(then[name]) ^ set(now[name])
        if (fact in now[name]) == fact.startswith("needs ")
    ]
    # The default is still the quadratic, but it prints as the object that now describes it.
    broken = [fact for fact in broken if not fact.startswith("LocalProblem: term=Term(")]
    assert fe_ddtv.LocalProblem.term.traits.quadratic
    # None stands for the element's own total variation, which for DG0 is the recorded default.
    assert broken == ["TVProblem: tv='anisotropic'"] * (release == "7bf59ae")


@pytest.mark.parametrize("state", ["unread", "read"])
def test_a_stored_result_of_7bf59ae(state):
    stored = pickle.loads((RECORDS / "7bf59ae" / f"p_{state}.pickle").read_bytes())
    for result in (pickle.loads(pickle.dumps(stored)), replace(stored), stored):
        assert (result.converged, result.reason, result.weight) == (True, "gap", 0.1)
        assert result.history[-1].gap == result.gap == asdict(result)["gap"]
        divergence = np.diff(result.p[0], axis=0) + np.diff(result.p[1], axis=1)
        assert np.allclose(IMAGE + divergence, result.u, atol=1e-4)


def results():
    """Return a result of each kind, by name, with the call that can start from it."""
    noisy = np.tri(20, 18) + np.random.default_rng(0).normal(0, 0.1, (2, 20, 18)) * [[[1]], [[3]]]
    torn = {"ddtv_type": "primal_dual_substructuring", "ddtv_subdomains": (2, 2)}
    return {
        "plain": partial(fe_ddtv.denoise, IMAGE, 0.1),
        "complex": partial(fe_ddtv.denoise, IMAGE * (1 + 2j), 0.1),
        "masked": partial(fe_ddtv.denoise, np.ma.masked_where(np.eye(6, 7), IMAGE), 0.1),
        "automatic": partial(fe_ddtv.denoise, noisy, channel_axis=0),
        "batch": partial(fe_ddtv.denoise, noisy[:, :6, :7], 0.1, axes=(1, 2)),
        "multipliers": partial(fe_ddtv.denoise, IMAGE, 0.1, solver_parameters=torn),
        "deblurred": partial(fe_ddtv.deblur, IMAGE, [[0.2, 0.8]], 0.1, bounds=(0, 1)),
        "segmented": partial(fe_ddtv.segment, IMAGE, 0.1),
    }


@pytest.mark.parametrize("name", results())
def test_a_stored_result_of_d8c9f71_opens_whole_and_starts_a_solve(name):
    stored = pickle.loads((RECORDS / "d8c9f71" / "results.pickle").read_bytes())[name]
    repeat = {"weight": stored.weight, "sigma": stored.noise} if stored.noise else {}
    again = results()[name](initial=stored, **repeat)
    for result in (pickle.loads(pickle.dumps(stored)), replace(stored), stored):
        assert result.converged and result.energy == pytest.approx(again.energy, rel=2e-4)
        assert np.ma.allclose(result.u, again.u, atol=0.02)
        assert [part.shape for part in result.p] == [part.shape for part in again.p]
        assert np.isfinite(result.history[-1].gap)
        assert (result.multipliers is not None) == (name == "multipliers")
        assert (result.mask is not None) == (name == "segmented")


if __name__ == "__main__":
    folder = RECORDS / sys.argv[1]
    folder.mkdir()
    lines = [f"{json.dumps(name)}: {json.dumps(facts)}" for name, facts in interface().items()]
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    solved = {name: solve() for name, solve in results().items()}
    (folder / "results.pickle").write_bytes(pickle.dumps(solved))
