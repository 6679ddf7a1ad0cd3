"""The options as text, for ``-help`` and ``-ddtv_view``."""

import textwrap
from collections.abc import Mapping

from ..domain import Domain
from ..driver.output import file_of, show
from ..local import LOCAL_SOLVERS
from ..methods import METHODS
from ..options import OPTIONS, Options
from ..options.database import FAMILIES
from ..options.declarations import Option


def spelled(value: object) -> str:
    """Return a value as it is typed on the command line."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, tuple):
        return ",".join(map(spelled, value))
    if callable(value):
        return getattr(value, "__qualname__", type(value).__name__)
    return f"{value:g}" if isinstance(value, float) else str(value)


def choices(option: Option) -> list[str]:
    """Return the names that an option takes, if it takes names."""
    registries = {"type": list(METHODS), "sub_type": list(LOCAL_SOLVERS)}
    return registries.get(option.name) or list(getattr(option.parse, "names", ()))


def help_text(prefix: str = "", declared: Mapping[str, Option] = OPTIONS) -> str:
    """Return what ``-help`` prints."""
    lines = ["Total variation (DDTV) options, with their defaults:"]
    for option in declared.values():
        default = "by the method" if option.default is None else spelled(option.default)
        names = f" (one of {', '.join(choices(option))})" if choices(option) else ""
        lines.append(f"  -{prefix}ddtv_{option.name} <{default}>: {option.help}{names}")
    for level, whose in (("sub_", "local"), ("", "whole-domain")):
        keys = ", ".join(f"-{prefix}ddtv_{level}{family}_*" for family in FAMILIES)
        lines.append(f"  {keys}: PETSc's own options of a {whose} tao or snes")
    wrapper = textwrap.TextWrapper(100, subsequent_indent=" " * 6, break_on_hyphens=False)
    return "\n".join(map(wrapper.fill, lines))


def view(options: Options, domain: Domain) -> None:
    """Print the hierarchy of a solve that has ended, with the options as they were last used."""
    layout = domain.layout
    target = options["view"]
    outer = []
    local = []
    for name in options.declared:
        value = options.consulted.get(name)
        if value is None or name == "type":
            continue
        if name.startswith("sub_"):
            local.append(f"    {name.removeprefix('sub_')}: {spelled(value)}")
        else:
            outer.append(f"  {name}: {spelled(value)}")
    processes = "process" if layout.size == 1 else "processes"
    lines = [
        f"DDTV Object: ({options.prefix}ddtv_) {layout.size} MPI {processes}",
        f"  type: {spelled(options['type'])}",
        f"  domain: {domain.describe()}",
        *outer,
    ]
    if local:
        count = domain.subdomain_count
        lines += [f"  Local solver: ({options.prefix}ddtv_sub_) {count} subdomains", *local]
    if layout.rank == 0:
        show(target, *lines)
    # Local PETSc solvers differ only in size, so the first stands for all.
    engine = next(iter(options.petsc.objects.values()), None)
    if engine is not None and (engine.parallel or layout.rank == 0):
        engine.view(2 if local else 1, file_of(target))
