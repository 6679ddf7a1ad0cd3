"""The options as text, for ``-help``, ``-ddtv_view`` and the manual. All come from `OPTIONS`."""

import textwrap
from typing import Any

from ..local import LOCAL_SOLVERS
from ..methods import METHODS
from ..options import OPTIONS, Options
from ..options.database import FAMILIES
from ..options.declarations import Option


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, tuple):
        return ",".join(map(_text, value))
    if callable(value):
        return getattr(value, "__qualname__", type(value).__name__)
    return f"{value:g}" if isinstance(value, float) else str(value)


def _names(option: Option) -> list[str]:
    registries = {"type": list(METHODS), "sub_type": list(LOCAL_SOLVERS)}
    return registries.get(option.name) or list(getattr(option.parse, "names", ()))


def help_text(prefix: str = "") -> str:
    """Return what ``-help`` prints."""
    lines = ["Total variation (DDTV) options, with their defaults:"]
    for option in OPTIONS.values():
        default = "by the method" if option.default is None else _text(option.default)
        names = f" (one of {', '.join(_names(option))})" if _names(option) else ""
        lines.append(f"  -{prefix}ddtv_{option.name} <{default}>: {option.help}{names}")
    for level, whose in (("sub_", "local"), ("", "whole-domain")):
        keys = ", ".join(f"-{prefix}ddtv_{level}{family}_*" for family in FAMILIES)
        lines.append(f"  {keys}: PETSc's own options of a {whose} tao or snes")
    indent = {"subsequent_indent": " " * 6, "break_on_hyphens": False}
    return "\n".join(textwrap.fill(line, 100, **indent) for line in lines)  # type: ignore[arg-type]


def markdown_table() -> str:
    """Return the table of the manual."""
    rows = ["| option | default | meaning |", "|---|---|---|"]
    for option in OPTIONS.values():
        default = "" if option.default is None else f"`{_text(option.default)}`"
        names = ", ".join(f"`{name}`" for name in _names(option))
        meaning = option.help.replace("|", r"\|") + (f". Values: {names}" if names else "")
        rows.append(f"| `ddtv_{option.name}` | {default} | {meaning} |")
    return "\n".join(rows)


def view(options: Options, domain: Any) -> None:
    """Print the hierarchy of a solve that has ended, with the options as they were last used."""
    layout, used = domain.layout, options.consulted
    settings = {name: used[name] for name in OPTIONS if used.get(name) is not None}
    ranks = f"{layout.size} MPI process{'es' * (layout.size > 1)}"
    lines = [f"DDTV Object: ({options.prefix}ddtv_) {ranks}", f"  domain: {domain.describe()}"]
    local = {n[4:]: settings.pop(n) for n in list(settings) if n.startswith("sub_")}
    lines[1:1] = [f"  type: {_text(settings.pop('type'))}"]
    lines += [f"  {name}: {_text(value)}" for name, value in settings.items()]
    if local:
        lines += [
            f"  Local solver: ({options.prefix}ddtv_sub_) {domain.subdomain_count} subdomains"
        ]
        lines += [f"    {name}: {_text(value)}" for name, value in local.items()]
    if layout.rank == 0:
        print(*lines, sep="\n", flush=True)
    # Local PETSc solvers differ only in size, so the first stands for all.
    for engine in list(options.petsc.objects.values())[:1]:
        if engine.parallel or layout.rank == 0:
            engine.view(indent=2 if local else 1)
