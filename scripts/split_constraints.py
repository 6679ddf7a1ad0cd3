"""Write two constraints files for the active environment into a folder.

``held.txt`` keeps Firedrake and all that it depends on as installed, since parts were compiled
against each other. ``rest.txt`` has the lines of constraints.txt for all other packages.
"""

import sys
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

held, seen = {}, set()
# The others are named in case Firedrake is only on the path, and so lists no dependencies.
waiting = [Requirement(name) for name in ("firedrake", "petsc4py", "mpi4py", "h5py", "scipy")]
while waiting:
    wanted = waiting.pop()
    if wanted in seen:
        continue
    seen.add(wanted)
    try:
        package = metadata.distribution(wanted.name)
    except metadata.PackageNotFoundError:
        continue
    held[canonicalize_name(wanted.name)] = package.version
    for needed in map(Requirement, package.requires or []):
        extras = ({"extra": extra} for extra in ("", *wanted.extras))
        if needed.marker is None or any(map(needed.marker.evaluate, extras)):
            waiting.append(needed)

folder, lines = Path(sys.argv[1]), Path("constraints.txt").read_text().splitlines(keepends=True)
rest = [line for line in lines if canonicalize_name(line.partition("==")[0]) not in held]
(folder / "held.txt").write_text("".join(f"{name}=={held[name]}\n" for name in held))
(folder / "rest.txt").write_text("".join(rest))
