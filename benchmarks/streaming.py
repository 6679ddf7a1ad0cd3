"""Time the command on a volume that exceeds its memory, for the manual. It takes half an hour."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import phantom, publish, table

WEIGHTS = (0.06, 0.24)  # the best one for this noise, and four times that
PERIOD, BUDGET = 232, ("--memory", "1G")


def save_volume(path: Path, side: int) -> None:
    """Repeat one phantom, so that the size of the volume does not change that of its regions."""
    clean, rng = phantom((PERIOD,) * 3), np.random.default_rng(0)
    cells = np.arange(side) % PERIOD
    header = {"descr": "<f4", "fortran_order": False, "shape": (side,) * 3}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for k in cells:
            noise = 0.1 * rng.standard_normal((side, side), np.float32)
            (clean[k][np.ix_(cells, cells)] + noise).tofile(file)


def denoise(path: Path, weight: float, *flags: str) -> dict:
    """Return the command's summary, with its peak resident size."""
    line = ["denoise", path, out := path.with_name("out.npy"), "--weight", weight, "--json", *flags]
    with subprocess.Popen(
        [sys.executable, "-m", "fe_ddtv", *map(str, line)], stdout=subprocess.PIPE
    ) as process:
        facts = json.loads(process.stdout.read())
        facts["peak"] = 1024 * os.wait4(process.pid, 0)[2].ru_maxrss
    assert facts.get("converged"), facts
    out.unlink()
    return facts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1000, help="of the large volume")
    parser.add_argument("--folder", help="one with room for six times that volume")
    arguments, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        sides = (64, round(arguments.side / 10 ** (1 / 3)), arguments.side)
        tiny, small, large = paths = [Path(folder, f"{side}.npy") for side in sides]
        for path, side in zip(paths, sides, strict=True):
            save_volume(path, side)
        os.sync()  # or the first solves would compete with that writing
        for weight in WEIGHTS:
            denoise(tiny, weight, "--memory", "8M")  # compiles
            # The short solves lie around the long one, so that a drift of speed meets all alike.
            runs = [denoise(small, weight), denoise(small, weight, *BUDGET)]
            long = denoise(large, weight, *BUDGET)
            runs += [denoise(small, weight, *BUDGET), denoise(small, weight)]
            print(*(f"{facts['time']:.1f} s" for facts in runs), sep="  ", file=sys.stderr)
            whole, short = (
                runs[k] | {"time": (runs[k]["time"] + runs[~k]["time"]) / 2} for k in (0, 1)
            )
            for facts in (whole, short, long):
                side = facts["shape"][0]
                ratio = facts["time"] / side**3 / (whole["time"] / sides[1] ** 3)
                rows.append(
                    [
                        weight,
                        f"{side}³, {4 * side**3 / 1e9:.1f} GB",
                        "in memory" if facts is whole else facts["iterations"],
                        f"{facts['gap']:.1e}",
                        f"{facts['peak'] / 2**20:.0f}",
                        f"{facts['time']:.0f}",
                        f"{ratio:.2f}",
                    ]
                )
                print(*rows[-1], sep="  ", flush=True)
    header = ["weight", "volume", "sweeps", "gap", "peak (MiB)", "time (s)", "ratio"]
    publish("large-volumes.md", "streaming", table(header, rows))


if __name__ == "__main__":
    main()
