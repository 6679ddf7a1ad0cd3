"""Sparse-view CT: total variation against filtered back-projection."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse
from skimage import data, transform

import fe_ddtv


def radon_matrix(n, angles):
    """Return the sums along n parallel rays per angle; a pixel goes to its two nearest rays."""
    y, x = np.indices((n, n)).reshape(2, -1) - n // 2
    views = []
    for angle in np.radians(angles):
        place = x * np.cos(angle) - y * np.sin(angle) + n // 2
        rays = np.floor(place).astype(int) + [[0], [1]]
        shares = (1 - np.abs(rays - place)) * ((rays >= 0) & (rays < n))
        entries = shares.ravel(), (rays.clip(0, n - 1).ravel(), np.tile(np.arange(n * n), 2))
        views.append(sparse.csr_array(entries, (n, n * n)))
    return sparse.vstack(views).tocsr()


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=256)
parser.add_argument("--views", type=int, default=30)
parser.add_argument("--weight", type=float, default=1.0)
arguments = parser.parse_args()

n, angles = arguments.size, np.linspace(0, 180, arguments.views, endpoint=False)
phantom = transform.resize(data.shepp_logan_phantom(), (n, n))
A = radon_matrix(n, angles)
sinogram = (A @ phantom.ravel()).reshape(-1, n)
sinogram += np.random.default_rng(0).normal(0, 0.005 * sinogram.max(), sinogram.shape)

result = fe_ddtv.reconstruct(
    sinogram, A, (n, n), arguments.weight, tv="isotropic", bounds=(0, None)
)

pictures = {
    "filtered back-projection": transform.iradon(sinogram.T, angles),
    "total variation": result.u,
}
psnr = [-10 * np.log10(np.mean((u - phantom) ** 2)) for u in pictures.values()]
print(f"{psnr[0]:.1f} dB and {psnr[1]:.1f} dB; gap {result.gap:.1e} in {result.iterations} steps")

figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
titles = [
    "phantom",
    *(f"{name}, {value:.1f} dB" for name, value in zip(pictures, psnr, strict=True)),
]
for axis, title, picture in zip(axes, titles, [phantom, *pictures.values()], strict=True):
    axis.imshow(picture, "gray", vmin=0, vmax=0.5)
    axis.set(title=title, xticks=[], yticks=[])
Path("output").mkdir(exist_ok=True)
figure.savefig("output/tomography.png", dpi=90)
print("wrote output/tomography.png")
