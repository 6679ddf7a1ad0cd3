"""Every option, declared once."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .parsing import (
    byte_count,
    choice,
    counts,
    flag,
    flag_or_file,
    folder,
    integer,
    name_or_class,
    number,
    or_callable,
)


class Option(NamedTuple):
    """The declaration of an option, as in a class's ``declared_options``.

    Attributes
    ----------
    name
        What follows ``ddtv_``. That of a local solver should start with ``sub_``.
    parse
        Turns text or a Python object into the value, or raises a ValueError: `float`, `int`, `str`,
        `bool` for a flag, or a function of your own.
    default
        The value if none is given. With None, ``options.get(name, default)`` supplies it.
    help
        What ``-help`` says of it.
    """

    name: str
    parse: Callable[[Any], object]
    default: object
    help: str


def _counts_or_labels(value: object) -> object:
    """Parse numbers of subdomains, and let a Firedrake Function of labels through."""
    return value if hasattr(value, "function_space") else counts(value)


flag_file_or_callable = or_callable(flag_or_file)
# The types of TAO and SNES that take bounds.
_tao_type = choice(
    "bqnls",
    "blmvm",
    "bncg",
    "tron",
    "gpcg",
    "bntr",
    "bqpip",
    "bnls",
    "bntl",
    "bqnkls",
    "bqnktr",
    "bqnktl",
)
_snes_type = choice("vinewtonrsls", "vinewtonssls")
OPTIONS = {
    option.name: option
    for option in [
        Option("type", name_or_class, "auto", "the method, or package.Class"),
        Option(
            "subdomains",
            _counts_or_labels,
            None,
            "subdomains per axis (4,4), in total (16), or as a DG0 Function of labels; "
            "by default each is about 256 pixels wide",
        ),
        Option("overlap", integer(0), None, "pixels by which each subdomain grows on every side"),
        Option(
            "sweep",
            choice("additive", "multiplicative"),
            None,
            "solve on all subdomains at once, or on one colour after another",
        ),
        Option(
            "relaxation", number(above=0), None, "the share omega of a correction that is taken"
        ),
        Option("accelerate", flag, None, "add momentum with restarts to additive dual_schwarz"),
        Option(
            "coarse",
            flag,
            None,
            "whether auto, substructuring and two_level use coarser grids",
        ),
        Option(
            "outer",
            choice("douglas_rachford", "primal_dual", "fista", "forward_backward"),
            None,
            "in deblurring, the loop in which the method serves as the denoiser",
        ),
        Option(
            "step",
            number(above=0),
            None,
            "the step size tau of substructuring, stitching, plad or chambolle",
        ),
        Option(
            "sub_step", number(above=0), None, "the same of plad or chambolle as a local solver"
        ),
        Option(
            "plad_delta", number(above=0), None, "delta of plad and stitching, in place of tau / 2"
        ),
        Option(
            "plad_alpha", number(above=0), None, "their penalty alpha; by default tied to delta"
        ),
        Option(
            "stop",
            or_callable(choice("gap", "change", "none")),
            "gap",
            "stop on the duality gap, on the relative change of u, or only at max_it",
        ),
        Option(
            "rtol", number(least=0), 1e-4, "the tolerance of the stopping test; 1e-5 with a Misfit"
        ),
        Option(
            "max_it",
            integer(0),
            None,
            "the most iterations; by default 200000, 10000 with local solves, 2000 with a Misfit",
        ),
        Option(
            "check_every",
            integer(1),
            None,
            "iterations between gap checks; by default few, and predicted if they are cheap",
        ),
        Option("sub_type", name_or_class, None, "the local solver, or package.Class"),
        Option(
            "sub_rtol",
            number(least=0),
            None,
            "a fixed gap for local solves (for stitching, a change); by default it follows the gap",
        ),
        Option("sub_max_it", integer(1), None, "the most iterations of one local solve"),
        Option("sub_tao_type", _tao_type, "bqnls", "the TAO type of ddtv_sub_type tao"),
        Option("sub_snes_type", _snes_type, "vinewtonrsls", "the SNES type of ddtv_sub_type snes"),
        Option("tao_type", _tao_type, "bqnls", "the TAO type of ddtv_type tao"),
        Option("snes_type", _snes_type, "vinewtonrsls", "the SNES type of ddtv_type snes"),
        Option("newton_beta", number(above=0), 7.0, "the least penalty beta of semismooth_newton"),
        Option(
            "newton_growth",
            number(least=1),
            10.0,
            "the factor by which beta grows; with 1 the whole domain's problem is regularised",
        ),
        Option(
            "newton_stripe",
            number(above=0),
            None,
            "hold frozen fluxes by an augmented Lagrangian with this penalty, such as 500; "
            "by default they are eliminated",
        ),
        Option(
            "overrelax",
            flag,
            None,
            "over-relax Chambolle and Pock's steps; on for auto, and for local solves under a gap",
        ),
        Option(
            "flatten",
            flag,
            None,
            "also try u averaged over flat regions; on for auto, substructuring and dual_schwarz",
        ),
        Option(
            "precision",
            choice("auto", "single", "double"),
            "auto",
            "the precision of the iterates; the gap is always summed in double",
        ),
        Option(
            "threads",
            integer(1),
            None,
            "by default all usable cores, but at most OMP_NUM_THREADS; under MPI 1 per rank",
        ),
        Option(
            "memory",
            byte_count,
            None,
            "the most that a process may hold, such as 2G; more goes by blocks or is refused",
        ),
        Option(
            "scratch", folder, None, "the folder for that solve's file; by default the output's"
        ),
        Option(
            "monitor",
            flag_file_or_callable,
            False,
            "print a line at each check, or with :name to a file",
        ),
        Option("converged_reason", flag, False, "print why the solve ended"),
        Option(
            "view",
            flag_or_file,
            False,
            "print the solvers after the solve, or with :name to a file",
        ),
        Option("error_if_not_converged", flag, False, "raise an error in place of the warning"),
    ]
}
