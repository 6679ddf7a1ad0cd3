"""The options that go to PETSc's own solvers, and the PETSc objects that were made with them."""

import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any

from ..parallel.petsc import petsc
from .parsing import suggestion

FAMILIES = ("tao", "snes", "ksp", "pc", "mat")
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
# Only PETSc knows all its names. These serve to suggest one in place of a name that it ignores.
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
    # A solver gives those within it prefixes of its own, such as mg_levels_ and redundant_.
    return re.fullmatch(rf"ddtv_(\w+_)?({'|'.join(FAMILIES + _NESTED)})_\w+", key) is not None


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

    def __init__(self, prefix: str | None, arguments: Sequence[str]) -> None:
        self.prefix = "unprefixed_" if prefix is None else prefix
        self.objects: dict[Any, Any] = {}
        self._arguments = arguments
        self._values: dict[str, Any] = {}
        self._read: set[str] = set()
        self._wanted: set[Any] = set()
        self._lent: set[Any] = set()

    def start(self, purpose: str) -> Any:
        """Return ``petsc4py.PETSc``, or say that `purpose` needs it."""
        return petsc(purpose, self._arguments)

    def add(self, key: str, value: Any) -> None:
        """Take an option."""
        if not (value is None or isinstance(value, str | Real)):
            raise ValueError("PETSc takes text, a number, a truth value or None")
        # To a monitor, PETSc takes "true" and "false" for the names of files to write.
        if value is not False or not re.search("monitor|view|reason", key):
            self._values[key] = None if value is True else value

    def parallel_values(self) -> dict[str, Any]:
        """Return the options of the solvers that span the ranks; a bare flag is true."""
        given = {key: True if value is None else value for key, value in self._values.items()}
        return {key: value for key, value in given.items() if not key.startswith("ddtv_sub_")}

    @contextmanager
    def inserted(self, defaults: Mapping[str, Any]) -> Iterator[None]:
        """Put the options, and the `defaults` that they do not replace, into the database."""
        database = self.start("this solver").Options(self.prefix)
        # `hasName` would count as a use.
        present = database.getAll()
        new = {k: v for k, v in {**defaults, **self._values}.items() if k not in present}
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

    def borrow(self, key: Any, make: Callable[[], Any]) -> Any:
        """Return an object for `key` until it is given back; make one only if none is free."""
        slot = next((key, n) for n in itertools.count() if (key, n) not in self._lent)
        if slot not in self.objects:
            self.objects[slot] = make()
        self.objects[slot].slot = slot
        self._wanted.add(slot)
        self._lent.add(slot)
        return self.objects[slot]

    def give_back(self, made: Any) -> None:
        """Free a borrowed object for a later solve."""
        self._lent.discard(made.slot)

    def release(self, everything: bool = False) -> None:
        """Destroy the objects that were not borrowed since the last call, or `everything`.

        Parallel objects always go, because only now are all ranks sure to be here together.
        """
        for key, made in list(self.objects.items()):
            if everything or made.parallel or key not in self._wanted:
                self.objects.pop(key).destroy()
        self._wanted.clear()
        self._lent.clear()
