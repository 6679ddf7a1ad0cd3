"""Run the demos, or those named, and copy their pictures into the manual. Needs Firedrake."""

import subprocess
import sys
from pathlib import Path

from PIL import Image

root = Path(__file__).resolve().parent.parent
for name in sys.argv[1:] or sorted(path.stem for path in root.glob("demos/*.py")):
    subprocess.run([sys.executable, f"demos/{name}.py"], cwd=root, check=True)
    if (picture := root / "output" / f"{name}.png").exists():
        # A palette more than halves the size.
        small = Image.open(picture).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
        small.save(root / "docs" / "images" / picture.name, optimize=True)
