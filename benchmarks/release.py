"""Compare this checkout's speed with that of another, such as the last release, in one run.

Each checkout has a process of its own, and the two take turns. The cases are those of
docs/performance.md, deblurring, and a few on meshes if Firedrake is active. Nothing is written.
"""

import argparse
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
import problems
import substructuring
from common import DOCS, counted_stack, kernels, noisy, phantom, photograph, timed
from scipy import ndimage

import fe_ddtv

#: A title, and a function that prepares the call. The call returns a `Result`.
Cases = Iterator[tuple[str, Callable[[], Callable[[], fe_ddtv.Result]]]]


@cache
def picture(name: str, size: int, sigma: float = 0.1) -> np.ndarray:
    return noisy(photograph(name, (size, size)), sigma)


def on(make: Callable[[], np.ndarray], call: Callable[..., fe_ddtv.Result], *more, **keywords):
    """Return what prepares a call on an array that is made only then."""
    return lambda: partial(call, make(), *more, **keywords)


def denoising() -> Cases:
    for size in (16, 64):
        yield f"{size}²", on(partial(picture, "camera", size), fe_ddtv.denoise, 0.1)
    pictures = [("camera", 512), ("astronaut", 512), ("coffee", 512)]
    pictures += [("camera", 2048), ("astronaut", 2048)]
    for (name, size), weight in product(pictures, (0.1, 0.4)):
        denoise = partial(on, partial(picture, name, size), fe_ddtv.denoise, weight)
        for rtol in (1e-4, 1e-6):
            yield f"{name} {size}², weight {weight}, gap {rtol:g}", denoise(rtol=rtol)
        yield f"{name} {size}², weight {weight}, isotropic", denoise(tv="isotropic")
    large = partial(picture, "camera", 2048)
    one_thread = {"ddtv_threads": 1}
    yield "2048², one thread", on(large, fe_ddtv.denoise, 0.1, solver_parameters=one_thread)
    yield "automatic weight", on(partial(picture, "camera", 512), fe_ddtv.denoise)
    for shape in [(48, 128, 128), (48, 512, 512)]:
        volume = partial(lambda shape: noisy(phantom(shape)), shape)
        yield f"volume {shape}", on(volume, fe_ddtv.denoise, 0.05)

    def tiled() -> np.ndarray:
        return noisy(np.tile(photograph("camera", (1024, 1024)).astype(np.float32), (6, 4)))

    yield "6144×4096 in float32", on(tiled, fe_ddtv.denoise, 0.1)


class _Huber(fe_ddtv.Fidelity):
    @staticmethod
    def value(u, f):
        size = abs(u - f)
        return size * size / 0.2 if size < 0.1 else size - 0.05

    @staticmethod
    def prox(v, tau, f):
        return v - min(max((v - f) * tau / (0.1 + tau), -tau), tau)

    @staticmethod
    def conjugate(z, f):
        return z * f + 0.05 * z * z if abs(z) <= 1 else np.inf


def other_models() -> Cases:
    def peppered(name: str) -> np.ndarray:
        draws = np.random.default_rng(0).random((512, 512))
        return np.where(draws < 0.2, draws < 0.1, photograph(name, (512, 512)))

    for name, rtol in product(("camera", "astronaut"), (1e-2, 1e-3)):
        l1 = partial(fe_ddtv.denoise, fidelity="l1", tv="isotropic", rtol=rtol)
        yield f"TV-L1 of {name}, gap {rtol:g}", on(partial(peppered, name), l1, 0.6)
    yield "own fidelity", on(partial(picture, "camera", 512), fe_ddtv.denoise, 0.8, fidelity=_Huber)
    signals = {
        "camera": lambda: noisy(photograph("camera", (1000, 1000)).ravel()),
        "steps": lambda: noisy(np.random.default_rng(0).random(200).repeat(5000)),
        "sine": lambda: noisy(np.sin(np.arange(10**6) / 2e4)),
    }
    for name, weight in product(signals, (0.1, 1.0, 30.0)):
        yield f"signal of {name}, weight {weight}", on(signals[name], fe_ddtv.denoise, weight)
    for name, weight in product(problems.NAMES, (0.05, 0.15, 0.6)):
        call = on(partial(picture, name, 512, 0.25), fe_ddtv.segment, weight, means=(0.2, 0.7))
        yield f"segmentation of {name}, weight {weight}", call
    for name, colour in zip(problems.NAMES, problems.COLOURS, strict=True):
        for title, call, *_ in problems.cases(name, colour):
            yield f"{name}: {title}", partial(lambda call: call, call)
    for size, methods in substructuring.CASES.items():
        for method, count in methods:
            call = on(partial(picture, "camera", size), substructuring.denoise, 0.1, method, count)
            yield f"{method}, {count}×{count} on {size}²", call


def deblurring() -> Cases:
    def blurred(name: str, kernel: np.ndarray) -> np.ndarray:
        return noisy(ndimage.convolve(photograph(name, (512, 512)), kernel), 0.01)

    for (blur, kernel), name in product(kernels().items(), problems.NAMES):
        yield (
            f"blur of {name}, {blur}",
            on(partial(blurred, name, kernel), fe_ddtv.deblur, kernel, 0.002),
        )

    def counts(background: float) -> Callable[[], fe_ddtv.Result]:
        _, kernel, f = counted_stack(background)
        return partial(fe_ddtv.deblur, f, kernel, 0.005, fidelity="poisson")

    for background in (5, 20):
        yield f"blur of a stack, background {background}", partial(counts, background)


def meshes() -> Cases:
    def prepared(family: str, degree: int, size: int) -> Callable[[], fe_ddtv.Result]:
        import firedrake as fd

        if family == "pixels":
            f = fe_ddtv.to_function(picture("camera", size), fe_ddtv.PixelMesh((size, size)))
        else:
            mesh = fd.UnitSquareMesh(size, size)
            x, y = fd.SpatialCoordinate(mesh)
            disk = fd.conditional((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.1, 1, 0)
            f = fd.Function(fd.FunctionSpace(mesh, family, degree)).interpolate(disk)
            f.dat.data[:] = noisy(f.dat.data)
        weight = 0.1 if family == "pixels" else 0.1 / size
        problem = partial(fe_ddtv.TVProblem, fe_ddtv.L2(f))
        return lambda: fe_ddtv.TVSolver(problem(fd.Function(f.function_space()), weight)).solve()

    spaces = [("pixels", 0, 1024), ("DG", 0, 256), ("CG", 1, 128), ("CR", 1, 128), ("CG", 2, 64)]
    for family, degree, size in spaces if importlib.util.find_spec("firedrake") else ():
        yield f"Function, {family}{degree} on {size}²", partial(prepared, family, degree, size)


def all_cases() -> dict[str, Callable[[], Callable[[], fe_ddtv.Result]]]:
    return dict([*denoising(), *other_models(), *deblurring(), *meshes()])


def worker() -> None:
    """Answer each title on standard input with the seconds and the iterations of one call."""
    cases = all_cases()
    calls: dict[str, Callable[[], fe_ddtv.Result]] = {}
    for title in map(str.strip, sys.stdin):
        if title not in calls:
            calls = {title: cases[title]()}
        seconds, result = timed(calls[title], 0.02)
        print(seconds, result.iterations, flush=True)


def compare(checkouts: list[Path], only: list[str], seconds: float) -> None:
    """Print each case's median times, and the median of the turns' ratios."""
    command = [sys.executable, __file__, "worker"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = [
        subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(checkout)}, **pipes)
        for checkout in checkouts
    ]

    def turn(title: str) -> np.ndarray:
        answers = []
        for process in workers:
            print(title, file=process.stdin, flush=True)
            answers.append(process.stdout.readline().split())
        return np.array(answers, float).T

    for title in all_cases():
        if only and not any(part in title for part in only):
            continue
        _, iterations = turn(title)  # compiles
        times = []
        end = time.perf_counter() + seconds
        while len(times) < 3 or time.perf_counter() < end:
            times.append(turn(title)[0])
        ratio = np.median([ours / theirs for theirs, ours in times])
        sides = zip(np.median(times, axis=0), iterations, strict=True)
        figures = [f"{1e3 * median:9.2f} ms ({count:4.0f})" for median, count in sides]
        print(f"{title:52}", *figures, f"{ratio:6.2f}", flush=True)
    for process in workers:
        process.communicate()


def compare_compiling(checkouts: list[Path]) -> None:
    """Print the time of a first command, and what each further kind of problem then adds."""
    from PIL import Image

    kinds = [["--weight", "0.1", *flags] for flags in (["--tv", "isotropic"], ["--fidelity", "l1"])]
    kinds.append(["--weight", "0.1", "--bounds", "0.1", "0.9"])
    columns = []
    for checkout in checkouts:
        with tempfile.TemporaryDirectory() as folder:
            pixels = np.uint8(255 * picture("camera", 512).clip(0, 1))
            Image.fromarray(pixels).save(Path(folder, "in.png"))
            environment = os.environ | {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": folder}
            run = partial(
                subprocess.run, check=True, cwd=folder, env=environment, capture_output=True
            )
            command = [
                sys.executable,
                "-m",
                "fe_ddtv",
                "denoise",
                "in.png",
                "out.png",
                "--overwrite",
            ]
            times = [timed(partial(run, command), 0)[0]]
            for flags in kinds:
                denoise = partial(run, command + flags)
                times.append(timed(denoise, 0)[0] - timed(denoise, 0, least=3)[0])
            columns.append(times)
    titles = ["first command", *(f"compiling {' '.join(flags[2:])}" for flags in kinds)]
    for title, theirs, ours in zip(titles, *columns, strict=True):
        print(f"{title:52} {theirs:10.2f} s {ours:17.2f} s {ours / theirs:13.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the folder of the other checkout")
    parser.add_argument("only", nargs="*", help="run the cases with one of these in the title")
    parser.add_argument("--seconds", type=float, default=1.0, help="to spend on each case")
    arguments = parser.parse_args()
    checkouts = [arguments.other.resolve(), DOCS.parent]
    print(f"{'case':52} {'other (iterations)':>19} {'this':>19}  ratio")
    if not arguments.only or "compiling" in arguments.only:
        compare_compiling(checkouts)
    compare(checkouts, arguments.only, arguments.seconds)


if __name__ == "__main__":
    worker() if sys.argv[1:] == ["worker"] else main()
