"""Write the table of docs/options.md from the declarations in fe_ddtv/options.py."""

import re
from pathlib import Path

from fe_ddtv.solver.listing import markdown_table

page = Path(__file__).resolve().parent.parent / "docs" / "options.md"
section = re.compile("(?<=<!-- options -->\n).*?(?=<!-- end -->)", re.DOTALL)
page.write_text(section.sub(lambda _: f"\n{markdown_table()}\n\n", page.read_text()))
