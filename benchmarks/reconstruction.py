"""Time the warm proximal map, CT against PyProximal, and batches, for the manual."""

import time

import numpy as np
import pylops
import pyproximal
from common import noisy, photograph, publish, radon_matrix, table, timed
from pyproximal.optimization.primal import ProximalGradient
from pyproximal.optimization.primaldual import PrimalDual
from scipy import fft
from skimage import data, transform

import fe_ddtv

N = 256


def warm_against_cold(gains: np.ndarray, weight: float, tv: str) -> tuple[float, float]:
    """Return the mean times of `prox` and of `denoise` on the inputs of 200 steps of FISTA."""

    def apply(x: np.ndarray) -> np.ndarray:
        return fft.irfft2(fft.rfft2(x) * gains[:, : N // 2 + 1])

    f, term = (
        apply(noisy(photograph("camera", (N, N)), 0.01)),
        fe_ddtv.TotalVariation((N, N), weight, tv=tv),
    )
    for _ in range(2):  # the first round compiles
        x, y, warm, cold = f, f, [], []
        for k in range(200):
            g = y - apply(apply(y) - f)
            seconds, new = timed(lambda g=g: term.prox(g), 0)
            warm.append(seconds)
            if k % 10 == 5:
                cold.append(timed(lambda g=g: fe_ddtv.denoise(g, weight, tv=tv), 0)[0])
            x, y = new, new + k / (k + 3) * (new - x)
    return np.mean(warm), np.mean(cold)


def tomography(weight: float = 1.0, patience: float = 12) -> tuple[float, float, bool]:
    """Return our time to an energy error of 1e-4, PyProximal's best, and whether it got there."""
    A, gradient = radon_matrix(N, 60), pylops.Gradient((N, N), kind="forward")
    f = A @ transform.resize(data.shepp_logan_phantom(), (N, N)).ravel()
    f = noisy(f, 0.005 * f.max())

    def solve(**more: object) -> fe_ddtv.Result:
        return fe_ddtv.reconstruct(f, A, (N, N), weight, tv="isotropic", **more)

    def energy(x: np.ndarray) -> float:
        jumps = (gradient @ x.ravel()).reshape(2, -1)
        return np.sum((A @ x.ravel() - f) ** 2) / 2 + weight * np.hypot(*jumps).sum()

    tight = solve(rtol=1e-5)
    target = tight.energy * (1 + 1e-4)
    steps = next(
        record.iteration
        for record in solve(solver_parameters={"ddtv_check_every": 16}).history
        if record.energy <= target
    )
    # These are the iterates of a default solve, which are in float32.
    options = {"ddtv_stop": "none", "ddtv_max_it": steps, "ddtv_check_every": steps}
    options["ddtv_precision"] = "single"
    ours, result = timed(lambda: solve(solver_parameters=options), 0)
    assert energy(result.u) <= target * (1 + 2e-5)

    operator, start = pylops.FunctionOperator(A.dot, A.T.dot, *A.shape), np.zeros(N * N)
    norm = np.sqrt((A.T @ (A @ np.ones(N * N))).max())
    scale = norm / np.sqrt(8)
    both = pylops.VStack([operator, scale * gradient])
    terms = pyproximal.VStack(
        [pyproximal.L2(b=f), pyproximal.L21(2, weight / scale)], nn=[len(f), 2 * N * N]
    )
    step, free = 0.99 / (np.sqrt(2) * norm), pyproximal.Box(-np.inf, np.inf)
    peers = [
        lambda call: ProximalGradient(
            pyproximal.L2(operator, f),
            pyproximal.TV((N, N), weight),
            start,
            tau=norm**-2,
            niter=10**6,
            acceleration="fista",
            callback=call,
        ),
        lambda call: PrimalDual(
            free, terms, both, start, step / 2, step * 2, niter=10**6, callback=call
        ),
    ]
    outcomes = []
    for peer in peers:
        clock = {"spent": 0.0, "since": time.perf_counter(), "count": 0}

        def check(x: np.ndarray, clock: dict = clock) -> None:
            clock["count"] += 1
            if clock["count"] % 20 == 0:
                clock["spent"] += time.perf_counter() - clock["since"]
                if (reached := energy(x) <= target) or clock["spent"] > patience * ours:
                    outcomes.append((clock["spent"], reached))
                    raise StopIteration
                clock["since"] = time.perf_counter()

        try:  # noqa: SIM105
            peer(check)
        except StopIteration:
            pass
    return ours, *min(outcomes)


def batch(shape: tuple[int, ...]) -> tuple[float, float]:
    """Return the times of a picture cut into problems, and of the picture as a whole."""
    side = shape[-1] if len(shape) == 2 else 14 * shape[-1]
    whole = noisy(photograph("camera", (side, side)))
    parts = (
        whole if len(shape) == 2 else whole.reshape(14, 64, 14, 64).swapaxes(1, 2).reshape(shape)
    )
    calls = (
        lambda: fe_ddtv.denoise(parts, 0.1, axes=range(1, len(shape))),
        lambda: fe_ddtv.denoise(whole, 0.1),
    )
    return tuple(np.min([[timed(call, 0)[0] for call in calls] for _ in range(8)], axis=0))


def row(name: str, against: str, ours: float, theirs: float, reached: bool = True) -> list[str]:
    more, less = ("", "") if reached else ("over ", "under ")
    return [
        name,
        f"{1e3 * ours:.1f}",
        against,
        f"{more}{1e3 * theirs:.1f}",
        f"{less}{ours / theirs:.2f}",
    ]


if __name__ == "__main__":
    radius = np.hypot(*np.ix_(*[np.fft.fftfreq(N)] * 2))
    sampled = (np.random.default_rng(0).random((N, N)) < 0.13) | (radius < 0.05)
    sampled |= np.roll(sampled[::-1, ::-1], 1, (0, 1))
    problems = {
        "deblurring": (np.exp(-2 * (1.5 * np.pi * radius) ** 2), 0.002),
        "MRI": (sampled, 0.01),
    }
    rows = [
        row(
            f"`prox` in FISTA, 256² {name}, {tv}",
            "a cold `denoise`",
            *warm_against_cold(*problem, tv),
        )
        for name, problem in problems.items()
        for tv in ("anisotropic", "isotropic")
    ]
    rows.append(row("1,000 signals of 1,000 values", "one image", *batch((1000, 1000))))
    rows.append(row("196 pictures of 64²", "one image", *batch((196, 64, 64))))
    rows.append(
        row(
            "CT, 256² from 60 views, to energy error 1e-4",
            "PyProximal's FISTA or primal-dual",
            *tomography(),
        )
    )
    publish(
        "reconstruction.md", "reconstruction", table(["call", "ms", "against", "ms", "ratio"], rows)
    )
