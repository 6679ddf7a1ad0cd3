"""Time fe_ddtv against other solvers at equal energy error, and write docs/performance.md.

Needs ``pip install '.[benchmarks]'``; prox-tv builds with Debian's liblapacke-dev.
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from common import DOCS, in_turns, noisy, phantom, photograph, publish, table, timed

import fe_ddtv
from fe_ddtv.parallel.threads import available_cores


class Case(NamedTuple):
    """A problem, the errors to reach, and the peers as functions of an iteration count."""

    name: str
    f: np.ndarray
    model: dict
    errors: tuple[float, ...]
    peers: dict[str, Callable[[int], np.ndarray]]


def energy(u: np.ndarray, case: Case) -> float:
    d = [np.diff(u, axis=a, append=u.take([-1], a)) for a in range(u.ndim)]
    isotropic = case.model.get("tv") == "isotropic"
    variation = np.sqrt(sum(x * x for x in d)) if isotropic else sum(map(np.abs, d))
    misfit = np.abs(u - case.f) if "fidelity" in case.model else (u - case.f) ** 2 / 2
    return misfit.sum() + case.model["weight"] * variation.sum()


class Peer:
    """Finds the fewest iterations with which a peer reaches an error, at no cost to it."""

    def __init__(self, solve: Callable[[int], np.ndarray], error: Callable[[np.ndarray], float]):
        self.solve, self.error = solve, error
        self.errors: dict[int, float] = {}
        self.pace = math.inf
        self.run(8)

    def run(self, count: int) -> None:
        """Note the error after `count` iterations, and the best time per iteration so far."""
        start = time.perf_counter()
        u = self.solve(count)
        self.pace = min(self.pace, (time.perf_counter() - start) / count)
        self.errors[count] = max(self.error(u), 1e-15)

    def stuck(self) -> bool:
        """Tell whether the last run gained nothing, as when the peer stops by a rule of its own."""
        *earlier, last = self.errors.values()
        return last > 0.99 * min(earlier, default=math.inf)

    def time_to(self, target: float, limit: float) -> tuple[float, bool]:
        """Return the time to `target` and True, or a time of about `limit` that was too short."""
        while True:
            short = max((n for n, e in self.errors.items() if e > target), default=0)
            enough = min((n for n in self.errors if n > short), default=0)
            if not short:
                self.run(enough // 2) if enough > 1 else self.errors.update({0: math.inf})
                if enough == 1:
                    return self.pace, True
            elif enough:
                share = math.log(self.errors[short] / target)
                share /= math.log(self.errors[short] / self.errors[enough])
                count = short * (enough / short) ** share
                if enough <= 1.6 * short or min(count / short, enough / count) < 1.15:
                    return count * self.pace, True
                self.run(round(count))
            elif 1.1 * short * self.pace >= limit or self.stuck():
                return short * self.pace, False
            else:
                growth = min(max((self.errors[short] / target) ** 0.25, 1.4), 3)
                self.run(math.ceil(min(growth * short, limit / self.pace)))


def anisotropic(sizes: list[int]):
    import prox_tv

    def solve(f, weight, method, count):
        return prox_tv.tv1_2d(f, weight, available_cores(), count, method)

    for size in sizes:
        for name in ("camera", "astronaut", "coffee") if size < 2048 else ("camera", "astronaut"):
            f = noisy(photograph(name, (size, size)))
            for w in (0.1, 0.4):
                peers = {f"proxTV {m}": partial(solve, f, w, m) for m in ("kolmogorov", "dr")}
                yield Case(f"{name} {size}²", f, {"weight": w}, (1e-4, 1e-6), peers)


def volume(sizes: list[int]):
    import prox_tv

    f = noisy(phantom((48, 128, 128)).astype(float))
    peer = partial(prox_tv.tvgen, f, [0.05] * 3, [1, 2, 3], [1] * 3, available_cores())
    yield Case("ellipsoids 48×128×128", f, {"weight": 0.05}, (1e-4,), {"proxTV tvgen": peer})


def isotropic(sizes: list[int]):
    import pyproximal
    from skimage.restoration import denoise_tv_chambolle

    def fgp(f, weight, count):
        return pyproximal.TV(f.shape, weight, count, rtol=0).prox(f.ravel(), 1).reshape(f.shape)

    for size in sizes:
        for name, w in [("camera", 0.1), ("astronaut", 0.1), ("camera", 0.4)][
            : 3 if size < 2048 else 1
        ]:
            f = noisy(photograph(name, (size, size)))
            peers = {
                "scikit-image": partial(denoise_tv_chambolle, f, w, 0),
                "PyProximal": partial(fgp, f, w),
            }
            for peer, solve in list(peers.items())[: 2 if size < 2048 else 1]:
                model = {"weight": w, "tv": "isotropic"}
                yield Case(f"{name} {size}²", f, model, (1e-4,), {peer: solve})


def l1(sizes: list[int]):
    import cv2

    def solve(samples, weight, count):
        u = np.empty_like(samples)
        cv2.denoise_TVL1([samples], u, 1 / weight, count)
        return u / 255

    for name in ("camera", "astronaut"):
        chance = np.random.default_rng(0).uniform(size=(512, 512))
        f = np.where(chance < 0.2, chance < 0.1, photograph(name, (512, 512)))
        samples, model = np.uint8(np.rint(255 * f)), {"weight": 0.6, "tv": "isotropic"}
        # OpenCV rounds its answer to 8 bits, which keeps it from smaller errors.
        peers = {"OpenCV": partial(solve, samples, 0.6)}
        yield Case(f"{name} 512²", samples / 255, model | {"fidelity": "l1"}, (1e-2, 1e-3), peers)


def against_exact(name, weight, call, peer, solve, least_energy):
    """Return the row of a peer that has no tolerance to choose."""
    result, (ours, theirs) = call(), in_turns(call, solve)
    if not -1e-9 <= result.energy / least_energy - 1 <= result.gap + 1e-9:
        raise RuntimeError(f"our answer for {name} disagrees with {peer}")
    return name, weight, max(result.gap, 1e-16), ours, result.iterations, theirs, True, peer


def signals(sizes: list[int]):
    from TVDCondat2013 import tvd_2013

    rng = np.random.default_rng(1)
    for name, clean in {
        "rows of camera": photograph("camera", (1000, 1000)).ravel(),
        "steps": rng.random(200).repeat(5000),
        "sine": np.sin(np.arange(10**6) / 2e4),
    }.items():
        for w in (0.1, 1.0, 30.0):
            u = tvd_2013(f := noisy(clean), w)
            least = np.sum((u - f) ** 2) / 2 + w * np.abs(np.diff(u)).sum()
            ours, theirs = partial(fe_ddtv.denoise, f, w), partial(tvd_2013, f, w)
            yield against_exact(name, w, ours, "TVDCondat2013", theirs, least)


def segmentation(sizes: list[int]):
    import maxflow

    def cut(f, weight):
        graph = maxflow.Graph[float](f.size, 2 * f.size)
        nodes = graph.add_grid_nodes(f.shape)
        graph.add_grid_edges(nodes, weight, [[0, 0, 0], [0, 0, 1], [0, 1, 0]], symmetric=True)
        graph.add_grid_tedges(nodes, (f - 0.7) ** 2, (f - 0.2) ** 2)
        return graph.maxflow(), graph.get_grid_segments(nodes)

    for name in ("camera", "astronaut", "coffee"):
        f = noisy(photograph(name, (512, 512)), 0.25)
        for w in (0.05, 0.15, 0.6):
            ours, theirs = partial(fe_ddtv.segment, f, w, means=(0.2, 0.7)), partial(cut, f, w)
            yield against_exact(f"{name} 512²", w, ours, "PyMaxflow", theirs, theirs()[0])


def race(case: Case, longest: float, references: dict):
    """Yield a row of figures for each of the case's errors."""
    key = (case.name, *case.model.values())
    if key not in references:
        references[key] = fe_ddtv.denoise(case.f, rtol=min(case.errors) / 100, **case.model).energy

    def error(u):
        return energy(u, case) / references[key] - 1

    peers = {name: Peer(solve, error) for name, solve in case.peers.items()}
    for target in case.errors:
        ours, result = timed(partial(fe_ddtv.denoise, case.f, rtol=target, **case.model), least=2)
        if error(result.u) > target:
            raise RuntimeError(f"our answer for {case.name} misses the error {target}")
        limit = min(longest, 150 * ours)
        best = (limit, False, "")
        for name, peer in peers.items():
            seconds, reached = peer.time_to(target, best[0] if best[1] else limit)
            if not best[2] or (reached and (seconds < best[0] or not best[1])):
                best = (seconds, reached, name)
        yield case.name, case.model["weight"], target, ours, result.iterations, *best


def formatted(name, weight, target, ours, iterations, theirs, reached, peer):
    over, error = "" if reached else "over ", f"{target:.0e}".replace("e-0", "e-")
    ratio = f"{over}{theirs / ours:.{int(theirs < 10 * ours)}f}×"
    return name, weight, error, f"{ours:.3g}", iterations, peer, f"{over}{theirs:.3g}", ratio


def plot() -> None:
    """Draw the ratios of all tables in the page, also of suites that did not run this time."""
    import matplotlib.pyplot as plt

    lines = (DOCS / "performance.md").read_text().splitlines()
    rows = [line.strip("| ").split(" | ") for line in lines if line.endswith("× |")]
    rows = [row for row in rows if len(row) == 8]
    libraries = list(dict.fromkeys(row[5].split()[0] for row in rows))
    figure, axis = plt.subplots(figsize=(8, 0.9 + 0.2 * len(rows)), layout="constrained")
    for k, row in enumerate(rows):
        ratio, library = float(row[7].strip("over ×")), row[5].split()[0]
        bar = axis.barh(k, ratio - 1, left=1, color=f"C{libraries.index(library)}", label=library)
        axis.bar_label(bar, [row[7]], padding=2, fontsize=7)
    axis.set_yticks(range(len(rows)), [f"{r[0]}, weight {r[1]}, {r[2]}" for r in rows], fontsize=7)
    axis.set(xscale="log", xlim=(0.3, 2000), ylim=(len(rows), -1), xlabel="peer's time / ours")
    handles = dict(zip(*axis.get_legend_handles_labels()[::-1], strict=True))
    axis.legend(handles.values(), handles.keys(), loc="upper right")
    figure.savefig(DOCS / "images" / "peers.png", dpi=100)


def main() -> None:
    suites = {
        suite.__name__: suite
        for suite in (anisotropic, volume, isotropic, l1, signals, segmentation)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"of {', '.join(suites)}; by default all")
    parser.add_argument("--sizes", type=int, nargs="+", default=[512, 2048])
    parser.add_argument("--limit", type=float, default=45, help="seconds for one run of a peer")
    arguments, references = parser.parse_args(), {}
    header = ["image", "weight", "error", "ours (s)", "iterations", "peer", "peer (s)", "ratio"]
    for name in arguments.suites or suites:
        rows = []
        for case in suites[name](arguments.sizes):
            for row in (
                race(case, arguments.limit, references) if isinstance(case, Case) else [case]
            ):
                rows.append(formatted(*row))
                print(*rows[-1], sep="  ", flush=True)
        publish("performance.md", name, table(header, rows))
    plot()


if __name__ == "__main__":
    main()
