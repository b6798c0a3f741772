"""Three samples of one colour in a line. Undo the mask, and the middle one is the others' mean.

The scene's texture spoils each such comparison, but it knows nothing of the mask, so it cancels
over many. A slope in the scene cancels in each.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.camera.colour_array import ColourArray

_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
FARTHEST = 3
_HASH_SIZE = 262139  # a prime


@dataclass(frozen=True)
class Triplets:
    index: np.ndarray  # (3, n) into the blocks' flattened samples; the middle one first
    weight: np.ndarray  # (3, n): 1 and two negative weights, which sum to zero

    @classmethod
    def random(cls, blocks: Blocks, count: int) -> "Triplets":
        """Draw about `count` triplets, the same on every call; or take all, if there are fewer."""
        total, rng = len(_DIRECTIONS) * blocks.code.size, np.random.default_rng(0)
        picks = np.arange(total) if total <= count else rng.integers(total, size=count)
        return cls.around(blocks, picks // len(_DIRECTIONS), picks % len(_DIRECTIONS))

    @classmethod
    def around(cls, blocks: Blocks, centre: np.ndarray, direction: np.ndarray) -> "Triplets":
        """Make triplets around centres, except on a block's rim, where the blur is unknown."""
        height, width = blocks.shape[2:]
        fits, before, after = _reaches(blocks.capture.cfa, height, width)
        place = direction * (height * width) + centre % (height * width)
        keep = fits[place]
        centre, direction, place = centre[keep], direction[keep], place[keep]
        back, forth = before[place], after[place]
        step = np.array([down * width + across for down, across in _DIRECTIONS])[direction]
        share = (forth / (back + forth)).astype(np.float32)
        return cls(
            np.stack([centre, centre - back * step, centre + forth * step]),
            np.stack([np.ones_like(share), -share, share - 1]),
        )

    def __len__(self) -> int:
        return self.index.shape[1]

    def __getitem__(self, which: np.ndarray | np.bool_) -> "Triplets":
        # Indexing would lay them out by column, and make every sum over the three far slower.
        chosen = np.flatnonzero(which) if which.dtype == bool else which
        return Triplets(self.index.take(chosen, 1), self.weight.take(chosen, 1))

    def among(self, flags: np.ndarray) -> "Triplets":
        """Keep the triplets whose three samples are all flagged."""
        return self[self.take(flags).all(0)]

    def take(self, values: np.ndarray) -> np.ndarray:
        """Gather (3, n) values from an array with one for each sample of the blocks."""
        return values.take(self.index)

    def difference(self, values: np.ndarray) -> np.ndarray:
        return (self.weight * self.take(values)).sum(0)

    def deviation(self, variance: np.ndarray) -> np.ndarray:
        return np.sqrt((self.weight**2 * self.take(variance)).sum(0))

    def balanced(self, classes: np.ndarray, count: int) -> "Triplets":
        """Keep at most `count` triplets, and all of rare classes, since every class informs."""
        if len(self) <= count:
            return self
        sizes = np.bincount(classes)[classes]
        # A hashed priority does not depend on the others, so a few bad pixels move no estimate.
        place = (self.index[0] * 257 + self.index[2] - self.index[0]) % _HASH_SIZE
        priority = _priorities()[place] * sizes
        return self[np.sort(np.argpartition(priority, count)[:count])]


@lru_cache(maxsize=1)
def _priorities() -> np.ndarray:
    return np.random.default_rng(0).random(_HASH_SIZE)


@lru_cache(maxsize=16)
def _reaches(cfa: ColourArray | None, height: int, width: int) -> tuple[np.ndarray, ...]:
    """Tabulate, by direction and place, whether a triplet fits and how far away its ends are."""
    cell = np.array(cfa.cell if cfa else [[0]])
    row, column = np.mgrid[:height, :width]

    def colour(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return cell[rows % len(cell), columns % len(cell)]

    fits = np.ones((len(_DIRECTIONS), height, width), bool)
    reach = np.zeros((2, *fits.shape), np.int64)
    for index, (down, across) in enumerate(_DIRECTIONS):
        for found, sign in zip(reach[:, index], (-1, 1), strict=True):
            for steps in range(sign * FARTHEST, 0, -sign):
                same = colour(row + steps * down, column + steps * across) == colour(row, column)
                found[same] = abs(steps)
            for rows, columns in (
                (row, column),
                (row + sign * found * down, column + sign * found * across),
            ):
                fits[index] &= (
                    (rows > 0) & (rows < height - 1) & (columns > 0) & (columns < width - 1)
                )
            fits[index] &= found > 0
    return fits.ravel(), reach[0].ravel(), reach[1].ravel()
