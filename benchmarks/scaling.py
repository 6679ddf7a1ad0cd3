"""Measure how time and memory grow, and write docs/performance.md and docs/parallel.md.

Needs Firedrake and mpiexec. Measurements of a whole process run this file again as a worker.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import cache, partial
from pathlib import Path

import numpy as np
from common import noisy, phantom, photograph, publish, table, timed

import fe_ddtv

SCRATCH = tempfile.TemporaryDirectory()


@cache
def picture(*shape: int) -> np.ndarray:
    """Return a noisy float32 image. Large ones repeat a 1024² one, so all are equally hard."""
    if len(shape) == 3:
        return noisy(phantom(shape))
    tile = photograph("camera", (min(shape[0], 1024),) * 2).astype(np.float32)
    return noisy(np.pad(tile, [(0, n - len(tile)) for n in shape], mode="symmetric"))


def saved(f: np.ndarray) -> Path:
    path = Path(SCRATCH.name) / f"{'x'.join(map(str, f.shape))}{f.dtype}.npy"
    np.save(path, f)
    return path


def status(key: str) -> int:
    """Return a memory figure of this process in bytes."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(key))


def worker(path: str, weight: str, repeats: str, *options: str) -> None:
    """Solve from one .npy file into another, and store the time, memory and traffic."""
    from fe_ddtv.parallel.communicator import world
    from fe_ddtv.parallel.links import Links

    comm, sent = world(), [0]
    f = np.load(path, mmap_mode="r" if comm else None)
    out = np.load(path + ".out.npy", mmap_mode="r+") if comm else None
    fe_ddtv.denoise(np.array(f[(slice(72),) * f.ndim]), float(weight), comm=comm)  # load kernels
    exchange = Links.exchange

    def counted(links: Links, *arguments, **keywords) -> None:
        before = links.layout.bytes_sent
        exchange(links, *arguments, **keywords)
        sent[0] += links.layout.bytes_sent - before

    Links.exchange = counted
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, times = status("VmRSS"), []
    for _ in range(int(repeats)):
        result, sent[0] = None, 0
        comm and comm.Barrier()
        start = time.perf_counter()
        result = fe_ddtv.denoise(f, float(weight), comm=comm, out=out)
        comm and comm.Barrier()
        times.append(time.perf_counter() - start)
    figures = [min(times), status("VmHWM") - before, sent[0] / result.iterations, result.iterations]
    figures = np.max(comm.allgather(figures), axis=0).tolist() if comm else figures
    if not comm or comm.rank == 0:
        Path(path).with_suffix(".json").write_text(json.dumps(figures))


def in_process(path: Path, *options, ranks: int = 1, weight: float = 0.1, repeats: int = 1) -> list:
    """Return the seconds, peak bytes, bytes sent per iteration and iterations of a `worker`."""
    launcher = ["mpiexec", "--oversubscribe", "-n", ranks] if ranks > 1 else []
    if launcher:
        like = np.load(path, mmap_mode="r")
        np.lib.format.open_memmap(f"{path}.out.npy", "w+", like.dtype, like.shape)
    command = [*launcher, sys.executable, __file__, "worker", path, weight, repeats, *options]
    subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL, env=os.environ)
    return json.loads(path.with_suffix(".json").read_text())


def cores() -> None:
    path = saved(noisy(photograph("camera", (2048, 2048))))
    rows = []
    for weight in (0.1, 0.4):
        run = partial(in_process, path, weight=weight, repeats=7 if weight < 0.2 else 3)
        one, threads, ranks = (
            run("-ddtv_threads", 1)[0],
            run("-ddtv_threads", 2)[0],
            run(ranks=2)[0],
        )
        rows.append(
            [weight, f"{one:.3f}", *(f"{t:.3f} ({one / t:.2f}×)" for t in (threads, ranks))]
        )
    header = ["weight", "1 thread (s)", "2 threads (s)", "2 ranks (s)"]
    publish("performance.md", "cores", table(header, rows))


def sizes() -> None:
    rows = []
    for shape in [(1024, 1024), (6048, 4032), (8192, 8192), (48, 512, 512), (480, 512, 512)]:
        path, cells = saved(picture(*shape)), np.prod(shape)
        picture.cache_clear()
        weight, repeats = (
            0.1 if len(shape) == 2 else 0.05,
            20 if cells < 2e6 else 2 if cells < 1e8 else 1,
        )
        seconds, peak, _, iterations = in_process(path, weight=weight, repeats=repeats)
        path.unlink()
        pace = 1e9 * seconds / cells / iterations
        name = "×".join(map(str, shape))
        rows.append([name, f"{seconds:.3g}", iterations, f"{pace:.2f}", f"{peak / cells:.1f}"])
    header = ["cells", "time (s)", "iterations", "ns per cell and iteration", "peak bytes per cell"]
    publish("performance.md", "sizes", table(header, rows))


def ranks() -> None:
    f, rows = picture(4096, 4096), []
    path, alone = saved(f), fe_ddtv.denoise(f, 0.1)
    for count in (2, 4, 16):
        _, peak, sent, iterations = in_process(path, ranks=count)
        difference = np.abs(np.load(f"{path}.out.npy") - alone.u).max()
        extra = int(iterations) - alone.iterations
        rows.append(
            [count, f"{peak / 2**20:.0f}", f"{sent / 1000:.0f}", extra, f"{difference:.1g}"]
        )
    header = ["ranks", "peak MiB per rank", "kB sent per rank and iteration"]
    header += ["iterations more than 1 rank", "largest difference from 1 rank"]
    publish("parallel.md", "ranks", table(header, rows))
    path, rows = saved(picture(2048, 2048)), []
    for method in ("auto", "primal_substructuring", "primal_dual_substructuring"):
        _, _, sent, iterations = in_process(path, "-ddtv_type", method, ranks=2)
        rows.append([f"`{method}`", int(iterations), f"{sent / 1000:.0f}", f"{sent / 2048:.0f}"])
    header = ["method", "iterations", "kB sent per rank and iteration", "bytes per border cell"]
    publish("parallel.md", "traffic", table(header, rows))


def functions() -> None:
    from firedrake import Function

    image = noisy(photograph("camera", (1024, 1024)))
    f = fe_ddtv.to_function(image, fe_ddtv.PixelMesh(image.shape))
    problem = fe_ddtv.TVProblem(fe_ddtv.L2(f), Function(f.function_space()), weight=0.1)
    # A solver that has solved once starts warm, so each timing gets a new one.
    solvers = [fe_ddtv.TVSolver(problem) for _ in range(10)]
    meshed = timed(lambda: solvers.pop().solve(), 0, least=10)[0]
    plain = timed(partial(fe_ddtv.denoise, image, 0.1), 0, least=10)[0]
    row = [f"{plain:.3f}", f"{meshed:.3f}", f"{meshed / plain:.2f}"]
    publish(
        "performance.md", "functions", table(["`denoise` (s)", "`solve()` (s)", "ratio"], [row])
    )


def start() -> None:
    from PIL import Image

    folder = Path(SCRATCH.name)
    Image.fromarray(np.uint8(255 * picture(512, 512).clip(0, 1))).save(folder / "in.png")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")}

    def process(least: int, *arguments) -> str:
        command = [sys.executable, *map(str, arguments)]
        run = partial(subprocess.run, command, check=True, env=environment, capture_output=True)
        return f"{timed(run, 0, least)[0]:.2f}"

    denoise = ["-m", "fe_ddtv", "denoise", folder / "in.png", folder / "out.png", "--overwrite"]
    rows = [
        ["`import fe_ddtv`", process(3, "-c", "import fe_ddtv")],
        ["first `fe-ddtv denoise` ever, which compiles", process(1, *denoise)],
        ["later, choosing the weight", process(3, *denoise)],
        ["later, with `--weight 0.1`", process(3, *denoise, "--weight", 0.1)],
    ]
    publish("performance.md", "start", table(["whole process", "time (s)"], rows))


if __name__ == "__main__":
    if sys.argv[1:2] == ["worker"]:
        worker(*sys.argv[2:])
    else:
        parts = {f.__name__: f for f in (cores, sizes, ranks, start, functions)}
        parser = argparse.ArgumentParser(description=__doc__)
        parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
        for part in parser.parse_args().parts or parts:
            parts[part]()
