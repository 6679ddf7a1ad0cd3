"""What was released keeps working. Additions are welcome.

At a release, ``python tests/test_released.py`` records the fe_ddtv that it imports.
"""

import argparse
import inspect
import json
import pickle
import pkgutil
import re
from dataclasses import asdict, replace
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
    except (TypeError, ValueError):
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
            if not member.startswith("_"):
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


def test_names_parameters_options_and_flags():
    then, now = json.loads((RECORDS / "interface.json").read_text()), interface()
    assert [name for name in then if name not in now] == []
    # A need may be dropped but not added. With all other facts it is the other way round.
    broken = [
        f"{name}: {fact}"
        for name in then
        for fact in set(then[name]) ^ set(now[name])
        if (fact in now[name]) == fact.startswith("needs ")
    ]
    # None stands for the element's own total variation, which for DG0 is the recorded default.
    assert broken == ["TVProblem: tv='anisotropic'"]


@pytest.mark.parametrize("state", ["unread", "read"])
def test_a_stored_result(state):
    stored = pickle.loads((RECORDS / f"p_{state}.pickle").read_bytes())
    for result in (pickle.loads(pickle.dumps(stored)), replace(stored), stored):
        assert (result.converged, result.reason, result.weight) == (True, "gap", 0.1)
        assert result.history[-1].gap == result.gap == asdict(result)["gap"]
        divergence = np.diff(result.p[0], axis=0) + np.diff(result.p[1], axis=1)
        assert np.allclose(IMAGE + divergence, result.u, atol=1e-4)


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(facts)}" for name, facts in interface().items()]
    (RECORDS / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    result = fe_ddtv.denoise(IMAGE, 0.1, rtol=1e-10)
    (RECORDS / "p_unread.pickle").write_bytes(pickle.dumps(result))
    assert result.p
    (RECORDS / "p_read.pickle").write_bytes(pickle.dumps(result))
