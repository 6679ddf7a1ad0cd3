"""Turn complex data to a phase of its own, so that what is measured in it ignores the given one."""

import numpy as np

from .sampling import Picker, tiles

# The cells that decide the phase, and the side of their tiles.
_CELLS = 2**14
_SIDE = 16


def without_phase(shape: tuple[int, ...], pick: Picker) -> Picker:
    """Return a `Picker` of paired channels that gives the same for data times any phase factor."""
    sample = pick(tiles(shape, _CELLS, _SIDE)[0])
    turns = np.array([_turn(channel) for channel in sample[::2] + 1j * sample[1::2]])

    def turned(picks: list[np.ndarray]) -> np.ndarray:
        parts = pick(picks)
        values = (parts[::2] + 1j * parts[1::2]) * turns.reshape(-1, *[1] * len(shape))
        return np.stack([values.real, values.imag], axis=1).reshape(parts.shape)

    return turned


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
    return complex(turn if along[np.argmax(np.abs(along) > 0.6)] > 0 else -turn)
