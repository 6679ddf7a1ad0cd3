"""Say what is needed if Firedrake is absent or too old, before importing it fails obscurely."""

import re
from importlib import metadata
from importlib.util import find_spec

NEEDED = (2026, 10)
# Development versions carry a number below that of the release that they lead to.
_RELEASE_BEFORE = (2026, 4)


def require_firedrake() -> None:
    """Raise an ImportError unless Firedrake is there, and is not known to be too old."""
    if find_spec("firedrake") is None:
        raise ImportError(
            "meshes and Functions need Firedrake: install fe_ddtv into a Firedrake environment, or "
            "run `make shell` in the source tree to build one. Arrays and files work without it."
        )
    found = next((package.version for package in metadata.distributions(name="firedrake")), "")
    numbers = re.match(r"(\d+)\.([1-9]\d*)", found)
    if numbers is None:  # a checkout without tags has no version to go by
        return
    series = tuple(map(int, numbers.groups()))
    leads_to_needed = "dev" in found and series > _RELEASE_BEFORE
    if series < NEEDED and not leads_to_needed:
        year, month = NEEDED
        raise ImportError(
            f"meshes and Functions need Firedrake {year}.{month}.0 or later, but this is "
            f"{found}. Arrays and files work without it."
        )
