"""A lower bound that outliers do not loosen.

Where the fidelity is not strongly convex, a cell's gap is the residual of div p times the width of
the box, which an outlier makes huge. So split u = a + b, with a clipped to the bulk's range. The
jumps of a and b have the same signs, and hence

    weight TV(u) >= <p, grad a> + <q, grad b>

if the larger of |p| and |q| on each face makes a feasible field. The residual of p then meets only
the narrow range of a. The field q carries the outliers' flux to the nearest cells that absorb it,
and is exactly zero elsewhere.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count, islice

import numpy as np

from .certificate import Certificate
from .separable import SeparableModel


class Layers:
    """Tightens the certificates of a model with outliers, and keeps q from one to the next."""

    def __init__(self, model: SeparableModel) -> None:
        self.model = model
        self.q = model.domain.space.faces()

    def tightened(self, certificate: Certificate, target: float) -> Certificate:
        """Return the certificate with the layered bound if that is better; aim at gap `target`."""
        model = self.model
        u = certificate.u.astype(np.float64)
        p = certificate.p
        lower, upper = model.data.bulk
        allowed = target * abs(certificate.energy)
        inner = model.measure_faces(model.exact, u, p)[1] + self.cell_error(u, p, lower, upper)
        errors = [certificate.error]
        if not inner < allowed:
            return certificate
        for q in islice(self.fluxes(u, p), 30):
            outer = self.cell_error(u, q, model.low, lower)
            outer += self.cell_error(u, q, upper, model.high)
            errors.append(min(errors[-1], max(inner + outer, 0.0)))
            if errors[-1] <= allowed or (len(errors) > 6 and errors[-1] > 0.8 * errors[-4]):
                break
        return certificate._replace(error=errors[-1])

    def cell_error(self, u: np.ndarray, p: np.ndarray, low: float, high: float) -> float:
        """Return the fidelity's part of the gap for the layer of u between `low` and `high`."""
        if not low < high:
            return 0.0
        model = self.model
        u = np.clip(u, low, high)
        layer = replace(model.exact, parameters=np.array([low, high]))
        return model.measure(layer, u, p)[1] - model.measure_faces(layer, u, p)[1]

    def fluxes(self, u: np.ndarray, p: np.ndarray) -> Iterator[np.ndarray]:
        """Yield ever better q, by FISTA on the part of div q that the fidelity cannot absorb."""
        model = self.model
        domain = self.model.domain
        space = self.model.domain.space
        lower, upper = model.data.bulk
        f = model.f
        outer = (u < lower) | (u > upper) | (f < lower) | (f > upper)
        least = np.where(outer | (lower <= model.low), -np.inf, model.slopes(lower))
        most = np.where(outer | (upper >= model.high), np.inf, model.slopes(upper))
        limit = space.faces(values=np.abs(p))
        if not model.regulariser.smoothing:  # whose dual value depends on |p|
            limit *= 1e15
            model.project(limit)
            np.maximum(limit, np.abs(p), out=limit)
        # With q = p wherever b jumps, the faces' part of the gap is that of u and p.
        fixed = np.stack([space.face_means(1.0 * channel) for channel in outer], axis=1) > 0
        high = limit
        low = -limit
        np.copyto(low, p, where=fixed)
        np.copyto(high, p, where=fixed)
        del fixed
        np.clip(self.q, low, high, out=self.q)
        ahead = self.q.copy()
        # The steps work in place, since each of these fields is larger than the iterates.
        for k in count(1):
            z = space.div(ahead)
            z -= np.clip(z, least, most)
            domain.exchange(z)
            q = space.grad(z)
            q /= space.norm2
            q += ahead
            np.clip(q, low, high, out=q)
            np.subtract(q, self.q, out=ahead)
            ahead *= (k - 1) / (k + 2)
            ahead += q
            self.q = q
            if k % 24 == 0:
                domain.exchange_faces(self.q, ahead)
                yield self.q
