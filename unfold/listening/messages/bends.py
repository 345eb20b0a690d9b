"""Messages whose Doppler is no straight line, or is steeper than the search, as when a device's crystal warms up."""

import numpy as np
import torch
from torch import Tensor

from unfold.link.message.format import BINS, SYMBOL_SAMPLES, MessageFormat
from unfold.link.message.sequences import spreading_code
from unfold.listening.messages import tuning
from unfold.listening.messages.search import GUARD, PERIODS, PHASES, Hit, Sector, StartSearch, periodograms_of
from unfold.listening.messages.view import MessageView
from unfold.numerics import vertex


class BendSearch(StartSearch):
    """In place of its rates it has the pieces of a message, each of which may lie at any Doppler."""

    def __init__(self, format: MessageFormat) -> None:
        super().__init__(format, (0, 0))
        piece = torch.arange(format.symbols) * tuning.BEND_PIECES // format.symbols
        self.templates = self.templates * (piece == torch.arange(tuning.BEND_PIECES)[:, None, None])

    def likeliest(self, view: MessageView, sector: Sector, starts: range) -> Hit:
        """It has only a start and a beam."""
        heights = (self.heights(folded, part.offsets_hz)[0] for folded, part in self.parts(view, sector, starts))
        pieces = torch.stack([one.unflatten(1, (-1, tuning.BEND_PIECES)).amax((0, 1)) for one in heights]).amax(0)
        place = int(pieces.sum(0).T.argmax())
        return Hit(0, 0, starts.start - GUARD + place * SYMBOL_SAMPLES // len(PHASES), 0, 0, sector.beam, pieces[:0])

    def curve(self, view: MessageView, hit: Hit) -> np.ndarray:
        """A hit's Doppler, anywhere in the spacing: a polynomial through the ridge of its half blocks' periodograms."""
        code, format, size = spreading_code(self.format), self.format, 2 * self.format.block_symbols * PERIODS
        signal = view.received(hit.beam, slice(hit.start, hit.start + format.samples))
        periods = signal.view(*code.in_time.shape, PERIODS, BINS).movedim(-1, 0)
        periodograms = periodograms_of(periods, code.in_time, code.in_half, size)
        bins = _ridge(periodograms / periodograms.mean())
        near = periodograms.gather(1, (bins[:, None] + torch.arange(-1, 2)) % size)
        hz = (bins + vertex(near).clamp(-1, 1)) * format.spacing_hz / size
        time_s = self.time_s.view(format.blocks, -1).float() @ code.in_half.T / code.in_half.sum(1)
        degree = min(tuning.BEND_DEGREE, format.blocks // 2)
        return np.polyfit(time_s.flatten().double(), hz, degree, w=near[:, 1].sqrt().numpy(), full=True)[0]


def _ridge(levels: Tensor) -> Tensor:
    """Viterbi's best path [H] through cyclic levels [H, F], in bins that do not wrap. Steep steps cost more."""
    steps, size = torch.arange(-tuning.BEND_STEP, tuning.BEND_STEP + 1), levels.shape[1]
    before, cost = (torch.arange(size)[:, None] - steps) % size, tuning.BEND_COST * steps.square()
    score, taken = levels[0], []
    for level in levels[1:]:
        best, step = (score.take(before) - cost).max(1)
        score = best + level
        taken.append(steps[step])
    path = [int(score.argmax())]
    for step in reversed(taken):
        path.append(path[-1] - int(step[path[-1] % size]))
    return torch.tensor(path[::-1])
