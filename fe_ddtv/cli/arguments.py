"""The commands and their flags."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, NoReturn

from .. import __version__
from ..options.options import split_arguments


class _Command(NamedTuple):
    purpose: str
    examples: list[str]


_COMMANDS = {
    "denoise": _Command(
        "remove noise",
        [
            "denoise noisy.png clean.png",
            "denoise scan.nii.gz clean.nii.gz --weight 0.05 --plot report.png",
            "denoise huge.zarr clean.zarr --memory 2G",
            "denoise specks.tif clean.tif --fidelity l1",
            "denoise photos/*.jpg cleaned/ --tv isotropic",
        ],
    ),
    "inpaint": _Command(
        "fill in missing cells",
        [
            "inpaint scratched.png whole.png --mask scratches.png",
            "inpaint holes.npy whole.npy",
        ],
    ),
    "deblur": _Command(
        "undo a known blur",
        [
            "deblur blurred.png sharp.png --kernel gaussian:1.5",
            "deblur stack.tif sharp.tif --kernel psf.tif --weight 0.002",
            "deblur counts.tif sharp.tif --kernel psf.tif --fidelity poisson --boundary free",
            "deblur in.tif out.tif --kernel bead.tif --centre-kernel --subtract-kernel-offset",
        ],
    ),
    "segment": _Command(
        "split an image into two regions",
        [
            "segment cells.tif mask.png",
            "segment cells.tif mask.png --means 0.2,0.7 --weight 0.05",
        ],
    ),
}
_CLOSING = """
Solver options have one dash, as in PETSc: -ddtv_type fista, -ddtv_monitor. -help lists them.
Values (weight, sigma, bounds, means) count 8- and 16-bit samples from 0 to 1.

exit status: 0 done, 1 failed, 2 bad input, 3 written but not converged"""
# The words with one dash and no underscore that are not a flag with a dash forgotten.
_PLAIN_PETSC_OPTIONS = ("-help", "-info", "-citations", "-inf", "-nan")
# The flags that take no value, and the flags that take several numbers.
_SWITCHES: tuple[str, ...] = ("--help", "--version", "--overwrite", "--json", "--no-memory-check")
_SWITCHES += ("--centre-kernel", "--subtract-kernel-offset")
_LISTS = ("--bounds=", "--means=", "--spacing=", "--axes=", "--kernel-scale=")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _examples(lines: Sequence[str]) -> str:
    return "examples:\n" + "".join(f"  fe-ddtv {line}\n" for line in lines)


def _number_or_file(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        if re.fullmatch(r"\d+,\d+", text):
            raise argparse.ArgumentTypeError(f"write {text} with a decimal point") from None
        return Path(text)


def _weight(text: str) -> float | Path | str:
    return text if text == "auto" else _number_or_file(text)


def _numbers(
    wanted: str, valid: Callable[[list[float]], bool]
) -> Callable[[str], tuple[float, ...]]:
    """Return a parser of numbers between commas. `wanted` describes the `valid` lists."""

    def parse(text: str) -> tuple[float, ...]:
        try:
            values = [float(word) for word in text.split(",")]
        except ValueError:
            values = []
        if not values or not valid(values):
            raise argparse.ArgumentTypeError(f"expected {wanted}, not {text!r}")
        return tuple(values)

    return parse


def _axis(text: str) -> int | str:
    if text.lower() == "none":
        return "none"
    if not re.fullmatch(r"-?\d+", text):
        raise argparse.ArgumentTypeError(f"expected the number of an axis or none, not {text!r}")
    return int(text)


_pair = _numbers("two numbers, such as 0,1", lambda values: len(values) == 2)
_whole = _numbers(
    "the numbers of axes, such as 1,2", lambda values: all(v % 1 == 0 for v in values)
)
_lengths = _numbers(
    "positive numbers, such as 2,1,1", lambda values: all(0 < v < math.inf for v in values)
)


def _add_blur(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("blur").add_argument
    add(
        "--kernel",
        required=True,
        help="gaussian:SIGMA, box:WIDTH, disk:RADIUS, an image, or a text table",
    )
    add("--centre-kernel", action="store_true", help="move a measured bead to the kernel's centre")
    add(
        "--subtract-kernel-offset",
        action="store_true",
        help="take the camera's offset and its noise out of a measured kernel",
    )
    add(
        "--kernel-scale",
        type=_lengths,
        metavar="S,...",
        help="the kernel's cell size over the image's; by default what the two files say, or 1",
    )
    add(
        "--boundary",
        choices=["reflect", "zero", "wrap", "free"],
        help="beyond the edge; free if the scene goes on there; by default reflect",
    )


def _add_model(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument_group("model").add_argument
    automatic = ""
    if command in ("denoise", "deblur"):
        automatic = "; auto, the default for l2 and poisson, chooses it"
    add(
        "--weight",
        type=_weight,
        metavar="W",
        help=f"more is smoother: a number, or a file with one for each cell{automatic}",
    )
    if command == "denoise":
        add("--sigma", type=float, help="the noise level for --weight auto; by default estimated")
    if command == "inpaint":
        add("--mask", type=Path, metavar="FILE", help="nonzero where missing; by default, NaN is")
    if command == "deblur":
        _add_blur(parser)
    add("--tv", choices=["anisotropic", "isotropic"], help="by default anisotropic")
    if command == "segment":
        add("--means", type=_pair, metavar="C0,C1", help="of the regions; by default estimated")
    else:
        add(
            "--fidelity",
            choices=["l2", "l1", "poisson"],
            help="for Gaussian noise (the default), outliers, or counts",
        )
        add("--bounds", type=_pair, metavar="LO,HI", help="limits of the result, such as 0,inf")
    add("--data-weight", type=_number_or_file, metavar="FILE", help="trust in each cell")
    if command != "deblur":
        add("--smoothing", type=float, metavar="B", help="use sqrt(|grad u|^2 + B) for |grad u|")
    add("--rtol", type=float, help="the duality gap to reach; by default 1e-4")
    add("--initial", type=Path, metavar="FILE", help="a first guess of the result")


def _add_files(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="IN", help="a file, or a folder of slices")
    parser.add_argument("output", metavar="OUT", help="a file, or a folder for several inputs")
    add = parser.add_argument_group("input").add_argument
    add("--channel-axis", type=_axis, metavar="N", help="the axis of colours or channels, or none")
    add("--axes", type=_whole, metavar="N,...", help="the axes of one image; each other has frames")
    add("--spacing", type=_lengths, metavar="H,...", help="the cell size along each spatial axis")
    add("--dataset", metavar="NAME", help="which image of an HDF5, Zarr or TIFF file")
    add(
        "--memory", metavar="SIZE", help="the most to hold, such as 2G; denoise goes block by block"
    )
    add("--scratch", metavar="FOLDER", help="for the file of a solve by blocks; by default OUT's")
    add("--no-memory-check", action="store_true", help="try even if the solve seems too large")
    add = parser.add_argument_group("output").add_argument
    add("--overwrite", action="store_true", help="replace existing output")
    add("--dtype", choices=["uint8", "uint16", "float32", "float64"], help="by default the input's")
    add("--plot", type=Path, metavar="FILE", help="draw the result, convergence and trials")
    add("--json", action="store_true", help="print a line of JSON for each input, as its summary")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of everything but the solver options."""
    parser = _Parser(
        prog="fe-ddtv",
        description="Total-variation restoration of images and volumes, with a proven accuracy.",
        epilog=_examples([command.examples[0] for command in _COMMANDS.values()])
        + "  mpiexec -n 8 fe-ddtv denoise big.zarr clean.zarr --weight 0.1\n"
        + _CLOSING,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"fe-ddtv {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (purpose, examples) in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=purpose,
            usage="%(prog)s IN [IN ...] OUT [flags] [-ddtv_...]",
            prog=f"fe-ddtv {name}",
            description=f"{purpose.capitalize()}.",
            epilog=_examples(examples) + _CLOSING,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        _add_model(command, name)
        _add_files(command)
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Return the flags, with the PETSc-style options as ``solver``."""
    words = list(argv)
    end = words.index("--") if "--" in words else len(words)
    solver, ours = split_arguments(_with_values_attached(words[:end]))
    for key in solver:
        # PETSc takes any name, so a forgotten dash would pass unnoticed.
        if re.fullmatch(r"-[A-Za-z][A-Za-z-]+(=.*)?", key) and key not in _PLAIN_PETSC_OPTIONS:
            raise ValueError(f"unknown option {key}; flags have two dashes, as in -{key}")
    names = [word for word in ours if not word.startswith("-")]
    flags = [word for word in ours if word.startswith("-")]
    # With a command, an input and an output, -help is left to the solver.
    if "-help" in solver and len(names) < 3:
        from ..solver.listing import help_text

        print(help_text(), end="\n\n")
        flags.append("--help")

    arguments = build_parser().parse_args(_flags_first(names + words[end + 1 :], flags))
    arguments.solver = solver
    return arguments


def _flags_first(names: list[str], flags: list[str]) -> list[str]:
    """Return the command, its flags and then its files. `names` has the command and the files.

    Files may stand between flags, which argparse allows only without subcommands.
    """
    if not names:
        return flags or ["--help"]
    command, *files = names
    if not files:
        return [command, *flags]
    return [command, *flags, "--", *files]


def _with_values_attached(words: Sequence[str]) -> list[str]:
    """Turn ``--bounds -1 1`` into ``--bounds=-1,1``, which nothing can take for an option."""
    joined: list[str] = []
    for word in words:
        last = joined[-1] if joined else ""
        if re.fullmatch(r"--[\w-]+", last) and last not in _SWITCHES and word[:2] != "--":
            joined[-1] += f"={word}"
        elif last.startswith(_LISTS) and re.fullmatch(r"-?(inf|[\d.]+(e-?\d+)?),?", word):
            joined[-1] = f"{last.rstrip(',')},{word}"
        else:
            joined.append(word)
    return joined
