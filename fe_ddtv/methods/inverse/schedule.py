"""When a loop around an operator checks its energy, and when it pays for a proof."""

import math

# The steps before the first check, and the most by which their number grows between two checks.
_FIRST = 12
_GROWTH = 1.6
# The least, the usual and the greatest power of the step count like which the error falls.
_POWERS = (2.0, 3.0, 6.0)
# The share of the gap that is left to the error of u. The proof loses the rest.
_SHARE = 0.25
# A longer run has a proof each time that it has doubled, which shows a stall.
_UNPROVED = 128


class ProofSchedule:
    """Plans the checks. A proof costs as much as many steps, and an energy as one or two.

    The error of the energy falls about like a power of the step count. So the energies tell when a
    proof is likely to succeed.

    Parameters
    ----------
    target
        The gap to reach, or 0 if the solve stops on something else.

    Attributes
    ----------
    due, proves
        The step count at the next check, and whether that check is to have a proof.
    proved_at
        The step count at the latest proof. The loop sets it.
    """

    def __init__(self, target: float) -> None:
        self.target = target
        self.due = 0
        self.proves = False
        self.proved_at = 0
        self._checks: list[tuple[int, float]] = []

    def plan(self, done: int, energy: float, gap: float) -> int:
        """Note a check after `done` steps, and return the steps to the next check."""
        self.due = _FIRST
        self.proves = False
        if done:
            self._checks = [*self._checks[-2:], (done, energy)]
            growth = self._wanted_growth(gap)
            self.due = max(math.ceil(done * min(growth, _GROWTH)), done + 1)
            self.proves = growth <= _GROWTH or self.due >= max(2 * self.proved_at, _UNPROVED)
        return self.due - done

    def _wanted_growth(self, gap: float) -> float:
        """Return the factor on the step count at which a proof is likely to succeed."""
        done, energy = self._checks[-1]
        if not self.target:
            return math.inf
        if self.proved_at == done:
            return min(max((1.2 * gap / self.target) ** (1 / 4), 1.15), _GROWTH)
        if len(self._checks) < 2 or not energy:
            return math.inf
        power = self._power()
        before, earlier = self._checks[-2]
        error = abs(earlier / energy - 1) / ((done / before) ** power - 1)
        return (error / (_SHARE * self.target)) ** (1 / power)

    def _power(self) -> float:
        """Return the power that the last two falls of the energy show."""
        least, usual, greatest = _POWERS
        if len(self._checks) < 3:
            return usual
        (first, a), (second, b), (_, c) = self._checks
        if not a - b > b - c > 0:
            return least
        return min(max(math.log((a - b) / (b - c)) / math.log(second / first), least), greatest)
