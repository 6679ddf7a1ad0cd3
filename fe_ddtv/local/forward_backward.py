"""Projected gradient descent on the dual problem."""

from collections.abc import Iterator
from itertools import repeat

from .fista import Fista


class ForwardBackward(Fista):
    """Forward-backward splitting on the dual problem: `Fista` without momentum.

    One step, with sigma = 1 / |grad|², is::

        p = prox of the bound and the proximal term, at p + sigma grad(g + div p)

    The dual energy never rises, and converges at the rate O(1/n).

    References
    ----------
    Combettes and Wajs (2005), Signal recovery by proximal forward-backward splitting.
    doi:10.1137/050626090

    Lee and Park (2020), Algorithm A.1.
    """

    citation = "CombettesWajs2005"

    def momentum(self) -> Iterator[float]:
        """Return zeros."""
        return repeat(0.0)
