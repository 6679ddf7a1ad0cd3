"""Write the table of docs/options.md from the declarations in fe_ddtv/options."""

import re
from pathlib import Path

from fe_ddtv.options import OPTIONS
from fe_ddtv.solver.listing import choices, spelled


def markdown_table() -> str:
    """Return the table of the manual."""
    rows = ["| option | default | meaning |", "|---|---|---|"]
    for option in OPTIONS.values():
        default = "" if option.default is None else f"`{spelled(option.default)}`"
        names = ", ".join(f"`{name}`" for name in choices(option))
        meaning = option.help.replace("|", r"\|") + (f". Values: {names}" if names else "")
        rows.append(f"| `ddtv_{option.name}` | {default} | {meaning} |")
    return "\n".join(rows)


if __name__ == "__main__":
    page = Path(__file__).resolve().parent.parent / "docs" / "options.md"
    section = re.compile("(?<=<!-- options -->\n).*?(?=<!-- end -->)", re.DOTALL)
    page.write_text(section.sub(lambda _: f"\n{markdown_table()}\n\n", page.read_text()))
