"""The options that go to PETSc's own solvers, and the PETSc objects that were made with them."""

import itertools
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from types import ModuleType
from typing import Protocol, cast

from ..parallel.petsc import petsc
from .parsing import suggestion

#: The kinds of PETSc object that our solvers make.
FAMILIES = ("tao", "snes", "ksp", "pc", "mat")
# The kinds that PETSc may make within them.
_NESTED = (
    "mg",
    "npc",
    "fas",
    "dm",
    "vec",
    "is",
    "sf",
    "viewer",
    "eps",
    "st",
    "svd",
    "petscpartitioner",
)
# Only PETSc knows all its options. These common names are suggested for a name that it ignores.
_COMMON = {
    "tao": "type monitor view converged_reason max_it max_funcs gatol grtol gttol ls_type",
    "snes": "type monitor view converged_reason max_it max_funcs atol rtol stol linesearch_type",
    "ksp": "type monitor view converged_reason max_it atol rtol",
    "pc": "type factor_mat_solver_type factor_levels",
}
COMMON_KEYS = [
    f"ddtv_{level}{family}_{name}"
    for level in ("", "sub_")
    for family, names in _COMMON.items()
    for name in names.split()
]


def goes_to_petsc(key: str) -> bool:
    """Tell whether a key of ``solver_parameters`` belongs to one of PETSc's own solvers."""
    # A solver gives its inner solvers further prefixes, such as mg_levels_ and redundant_.
    return re.fullmatch(rf"ddtv_(\w+_)?({'|'.join(FAMILIES + _NESTED)})_\w+", key) is not None


class Reusable(Protocol):
    """A PETSc solver with its vectors and matrices, which can serve one solve after another."""

    #: Whether it spans several ranks.
    parallel: bool

    def view(self, indent: int, path: Path | None) -> None:
        """Print PETSc's view of the solver, to a file if there is a `path`."""

    def destroy(self) -> None:
        """Destroy the PETSc objects."""


# A borrower's key, and a number that tells apart the objects with that key.
_Slot = tuple[Hashable, int]


class PetscOptions:
    """One solver's share of PETSc's options database.

    The values are in the database only while PETSc may read them. So solvers with the same prefix
    do not see each other's parameters, and ``-options_left`` reports none of our defaults.

    Parameters
    ----------
    prefix
        The solver's prefix, or None if the command line must not reach its PETSc objects.
    arguments
        The command line to start PETSc with, if the program has not started it.

    Attributes
    ----------
    objects
        What `borrow` has made.
    """

    def __init__(self, prefix: str | None, arguments: Iterable[str]) -> None:
        self.prefix = "unprefixed_" if prefix is None else prefix
        self.objects: dict[_Slot, Reusable] = {}
        self._arguments = arguments
        self._values: dict[str, object] = {}
        self._read: set[str] = set()
        # The objects that were borrowed since the last `release`, and those still on loan.
        self._wanted: set[Reusable] = set()
        self._lent: set[Reusable] = set()

    def start(self, purpose: str) -> ModuleType:
        """Return ``petsc4py.PETSc``, or say that `purpose` needs it."""
        return petsc(purpose, self._arguments)

    def add(self, key: str, value: object) -> None:
        """Take an option."""
        if not (value is None or isinstance(value, str | Real)):
            raise ValueError("PETSc takes text, a number, a truth value or None")
        # To a monitor, PETSc takes "true" and "false" for the names of files to write.
        if value is False and re.search("monitor|view|reason", key):
            return
        self._values[key] = None if value is True else value

    def parallel_values(self) -> dict[str, object]:
        """Return the options of the solvers that span the ranks; a bare flag is true."""
        return {
            key: True if value is None else value
            for key, value in self._values.items()
            if not key.startswith("ddtv_sub_")
        }

    @contextmanager
    def inserted(self, defaults: Mapping[str, object]) -> Iterator[None]:
        """Put the options, and the `defaults` that they do not replace, into the database."""
        database = self.start("this solver").Options(self.prefix)
        # `hasName` would count as a use.
        present = database.getAll()
        wanted = {**defaults, **self._values}
        new = {key: value for key, value in wanted.items() if key not in present}
        for key, value in new.items():
            database[key] = value
        try:
            yield
        finally:
            self._read.update(key for key in self.unused() if database.used(key))
            for key in new:
                del database[key]

    def unused(self) -> list[str]:
        """Return the keys that PETSc has not looked up."""
        return [key for key in self._values if key not in self._read]

    def check_spelling(self) -> None:
        """Refuse a key that PETSc has ignored and that is nearly one of its own."""
        for key in self.unused():
            if key not in COMMON_KEYS and (hint := suggestion(key, COMMON_KEYS, cutoff=0.9)):
                raise ValueError(f"unknown option {key!r}{hint}")

    def borrow[T: Reusable](self, key: Hashable, make: Callable[[], T]) -> T:
        """Lend an object for `key` until it is given back. Call `make` only if none is free."""
        for number in itertools.count():
            slot = (key, number)
            if slot not in self.objects:
                self.objects[slot] = make()
            made = self.objects[slot]
            if made not in self._lent:
                break
        self._wanted.add(made)
        self._lent.add(made)
        return cast(T, made)

    def give_back(self, made: Reusable) -> None:
        """Free a borrowed object for a later solve."""
        self._lent.discard(made)

    def release(self, everything: bool = False) -> None:
        """Destroy the objects that were not borrowed since the last call, or `everything`.

        Parallel objects always go, because only now are all ranks sure to be here together.
        """
        for slot, made in list(self.objects.items()):
            if everything or made.parallel or made not in self._wanted:
                self.objects.pop(slot).destroy()
        self._wanted.clear()
        self._lent.clear()
