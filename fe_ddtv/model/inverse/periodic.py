"""The blur of an image that repeats."""

import numpy as np

from ...domain.grid.sor import reach
from ...parallel.links import links_to_owners
from ..operator import Gram
from .blur import Blur
from .wiener import FLOOR


class PeriodicBlur(Blur):
    """A `Blur` that wraps round. A rank extends its cells by margins of their own."""

    def __init__(self, kernel: np.ndarray) -> None:
        super().__init__(kernel, reflect=False)
        self.halo = reach(min(kernel.ndim, 4))

    def _take(self, kernels: np.ndarray) -> None:
        """Also find the cells that the margins repeat, here or on other ranks."""
        super()._take(kernels)
        domain = self.domain
        margins = [m // 2 for m in self.kernels.shape[1:]]
        sides = list(zip(domain.box, margins, domain.shape, strict=True))
        cells = np.ix_(*(np.arange(s.start - m, s.stop + m) % n for s, m, n in sides))
        self._inside = (slice(None), *(slice(m, m + s.stop - s.start) for s, m, _ in sides))
        names = np.ravel_multi_index(cells, domain.shape)
        self._shape = names.shape
        owners = domain.owners(cells).ravel()

        def find(names: np.ndarray) -> np.ndarray:
            places = zip(np.unravel_index(names, domain.shape), sides, strict=True)
            return np.ravel_multi_index([i - s.start + m for i, (s, m, _) in places], self._shape)

        self._links = links_to_owners(domain.layout, owners, find, names.ravel())
        margin = np.ones(self._shape, bool)
        margin[self._inside[1:]] = False
        self._copies = np.flatnonzero(margin.ravel() & (owners == domain.layout.rank))
        self._sources = find(names.ravel()[self._copies])

    def memory(self, shape: tuple[int, ...], cells: float, dtypes: set[np.dtype]) -> float:
        """Double that of a blur, for the extended field and its image."""
        return 2 * super().memory(shape, cells, dtypes)

    def _each_channel(self, field: np.ndarray, adjoint: bool) -> np.ndarray:
        owned = (slice(None), *self.domain.owned)
        extended = np.empty((len(field), *self._shape), field.dtype)
        extended[self._inside] = field[owned]
        flat = extended.reshape(len(field), -1)
        flat[:, self._copies] = flat[:, self._sources]
        self._links.exchange(flat)
        out = np.zeros_like(field)
        out[owned] = super()._each_channel(extended, adjoint)[self._inside]
        return out

    def of_one(self) -> np.ndarray:
        """Return the kernels' sums."""
        return self._sums(self.kernels)

    @property
    def _is_diagonal(self) -> bool:
        """True, since the Fourier transform makes any kernel diagonal."""
        return True

    def resolvent(self, r: np.ndarray, gamma: float) -> np.ndarray:
        """Divide each frequency by 1 + gamma times its power."""
        return self._in_frequencies(r, 1 / (1 + gamma * np.abs(self._spectra(r.dtype)) ** 2))

    def filtered(self, r: np.ndarray, gram: Gram) -> np.ndarray | None:
        """Apply Wiener's filter. It meets no corners."""
        if not self.has_resolvent:
            return None if self._filter is None else self._filter(r)
        spectra = self._spectra(r.dtype)
        floor = FLOOR * float(np.max(gram))
        return self._in_frequencies(r, spectra / (np.abs(spectra) ** 2 + floor))

    def _spectra(self, dtype: np.dtype) -> np.ndarray:
        """Return the Fourier transform of each kernel, for fields of a type."""
        from scipy import fft

        if dtype not in self._eigenvalues:
            shape = self.domain.shape
            sides = zip(self.kernels.shape[1:], shape, strict=True)
            places = np.ix_(*((np.arange(m) - m // 2) % n for m, n in sides))
            wrapped = np.zeros((len(self.kernels), *shape), dtype)
            for values, kernel in zip(wrapped, self.kernels, strict=True):
                np.add.at(values, places, kernel)
            self._eigenvalues[dtype] = fft.rfftn(wrapped, shape)
        return self._eigenvalues[dtype]

    def _in_frequencies(self, r: np.ndarray, factors: np.ndarray) -> np.ndarray:
        from scipy import fft

        threads = self.domain.team.size
        spectrum = fft.rfftn(r, self.domain.shape, workers=threads)
        spectrum *= factors
        return fft.irfftn(spectrum, self.domain.shape, overwrite_x=True, workers=threads)
