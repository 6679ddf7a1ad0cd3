"""The weights of a batch that has been given none.

Members of about the same scale share one choice. That is quicker, and the noise of a small member
is measured better in many like it. A member that is like no other has the choice that it would
make alone.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...problems.weight import Choice
from ...result import Trial
from .arguments import Arguments
from .likeness import Summary, Trait, equal, groups, in_units_of_u
from .members import Members

#: The cells of a member that tell whether it is like another.
SAMPLE = 2048
# The greatest ratio, either way, of the ranges of members that share a default weight.
_RANGES = math.sqrt(2)
# The same of their roughness, for the automatic one. Texture alone makes it vary by about this.
_ROUGHNESS = 3.0
# In n cells, chance seldom changes either by more than exp(_CHANCE / √n), which is allowed too.
_CHANCE = 9.0
# The noise of a small picture is measured in small blocks, which alone fit into members this short.
_SMALL = 64
_SMALL_POOL = 50_000
# The most places in the batch from which a pool is read.
_PLACES = 32


class Weights:
    """Chooses the weight of each member.

    Parameters
    ----------
    arguments, summary
        Those of all members.
    automatic
        Whether the weight follows the noise, and not the range of the data.
    choice
        Returns the weight of one member, and its noise.
    pool
        About the most values that a choice is made on, unless one member has more.

    Attributes
    ----------
    weights, noises
        For each member, the weight and the `Noise` or None.
    """

    def __init__(
        self,
        arguments: Arguments,
        summary: Summary,
        automatic: bool,
        choice: Callable[[Members], Choice],
        pool: int,
    ) -> None:
        self._arguments = arguments
        self._summary = summary
        self._choice = choice
        self._levels = Trait(summary.levels, summary.spread)
        layout = arguments.layout
        self._counts = arguments.shared.denoises_counts
        # A pool has no data weights.
        self._pool = pool if automatic and arguments.shared.data_weight is None else 0
        if max(layout.grid) < _SMALL:
            self._pool = min(self._pool, _SMALL_POOL)
        self.weights = np.zeros(layout.count)
        self.noises = np.full(layout.count, None)
        self._choices: list[Choice] = []

        chance = math.exp(_CHANCE / math.sqrt(min(math.prod(layout.grid), SAMPLE)))
        alike = ["sigma", "spacing"]
        if arguments.shared.operator is not None:
            # A blur leaves mostly noise in the roughness, and the weight follows the noise closely.
            sizes = [summary.roughness, summary.spread, summary.range, summary.mean]
            ratio = _RANGES
            alike += ["kernel", "data_weight", "bounds"]
        elif self._counts:
            # Their weight is about the roughness over the mean.
            sizes = [summary.mean, summary.roughness]
            ratio = _RANGES
            alike.append("data_weight")
        elif automatic:
            sizes = [summary.roughness]
            ratio = _ROUGHNESS
        else:
            sizes = [summary.spread, summary.range]
            ratio = _RANGES
        settings = arguments.settings
        self._traits = [
            *(Trait.ratio(size, max(ratio, chance)) for size in sizes),
            *equal(settings[name] for name in alike if name in settings),
        ]
        # Any weight leaves a blank member as it is, so it takes that of another.
        blank = summary.range == 0
        if blank.all():
            blank[0] = False
        self._choose(np.flatnonzero(~blank))
        others = np.flatnonzero(~blank)
        self.weights[blank] = self.weights[others[len(others) // 2]]
        self.noises[blank] = self.noises[others[len(others) // 2]]

    @property
    def trials(self) -> list[Trial] | None:
        """Those of the automatic weight, if one choice serves all members."""
        return self._choices[0].trials if len(self._choices) == 1 else None

    def _choose(self, numbers: np.ndarray) -> None:
        arguments = self._arguments
        measures = arguments.shared.sigma is None
        for leader, group in groups(self._traits, numbers):
            choice = self._choice(self._sample(leader, group))
            follows_brightness = measures and choice.noise is not None and choice.noise.exponent
            if not follows_brightness or self._levels.near(leader, group).all():
                self._give(group, choice)
                continue
            # Such noise is known only at the levels where it was measured.
            for head, part in groups([self._levels], group):
                self._give(part, self._choice(self._sample(head, part)))

    def _give(self, group: np.ndarray, choice: Choice) -> None:
        self.weights[group] = choice.weight
        self.noises[group] = choice.noise
        self._choices.append(choice)

    def _sample(self, leader: int, group: np.ndarray) -> Members:
        """Return the leader, or one image of members from all over its group."""
        layout = self._arguments.layout
        read = self._arguments.read
        head = read(layout.around(leader, 0)).cold()
        room = self._pool // head.image.size
        if min(room, len(group)) < 2:
            return head
        places = min(room, len(group), _PLACES)
        centres = group[(2 * np.arange(places) + 1) * len(group) // (2 * places)]
        parts = [read(layout.around(centre, self._pool // places)) for centre in centres]
        numbers, rows, _ = np.intersect1d(
            np.concatenate([part.numbers for part in parts]), group, return_indices=True
        )
        image = np.ma.concatenate([part.image for part in parts])[rows]
        if not (self._counts or self._levels.near(leader, numbers).all()):
            # The baselines would pass for the range of the picture, or for outliers.
            shifts = self._summary.levels[numbers] - self._summary.levels[leader]
            if np.iscomplexobj(image):
                real, imaginary = np.split(shifts, 2, axis=1)
                shifts = real + 1j * imaginary
            shape = (len(image), *[1] * len(layout.grid), *image.shape[1 + len(layout.grid) :])
            image = in_units_of_u(image) - shifts.reshape(shape)
        return replace(head, image=_end_to_end(image, layout.grid), cells={})


def _end_to_end(members: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """Join members along their longest axis into one, with a masked layer after each."""
    axis = int(np.argmax(grid))
    members = np.moveaxis(members, 0, axis)
    layer = np.ma.array(members.take([0], axis + 1), mask=True)
    image = np.ma.concatenate([members, layer], axis + 1)
    return image.reshape(1, *image.shape[:axis], -1, *image.shape[axis + 2 :])
