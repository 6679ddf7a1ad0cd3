"""Turn complex data to a standard phase, so that a constant phase factor changes no measurement."""

import numpy as np

from .sampling import Picker, tiles

# The number of cells that decide the phase, and the side of their tiles.
_CELLS = 2**14
_SIDE = 16


def without_phase(shape: tuple[int, ...], pick: Picker) -> Picker:
    """Return a `Picker` of paired channels that gives the same for data times any phase factor."""
    sampled, _ = tiles(shape, _CELLS, _SIDE)
    turns = np.array([_turn(channel) for channel in _complex(pick(sampled))])

    def turned(picks: list[np.ndarray]) -> np.ndarray:
        parts = pick(picks)
        values = _complex(parts) * turns.reshape(-1, *[1] * len(shape))
        return np.stack([values.real, values.imag], axis=1).reshape(parts.shape)

    return turned


def _complex(parts: np.ndarray) -> np.ndarray:
    return parts[::2] + 1j * parts[1::2]


def _turn(values: np.ndarray) -> complex:
    """Return the factor that makes the principal direction of the jumps real.

    Jumps do not see an offset, and their directions give an outlier no more say than any value.
    """
    jumps = np.diff(values[~np.isnan(values)])
    directions = jumps[jumps != 0] / np.abs(jumps[jumps != 0])
    if not directions.size:
        return 1.0
    turn = np.exp(-0.5j * np.angle(np.sum(directions**2)))
    # That leaves a sign open, which the first jump near the real axis settles.
    along = (directions * turn).real
    first = np.argmax(np.abs(along) > 0.6)
    return complex(turn if along[first] > 0 else -turn)
