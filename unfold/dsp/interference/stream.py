"""The front end on a recording of any length."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from unfold.dsp.interference.frames import Numerology, pooled_power, to_frames
from unfold.dsp.interference.front_end import amounts_of, suppress
from unfold.dsp.tuner import with_margins
from unfold.link.scenario import Scenario

BLOCK_SYMBOLS = 56  # 41 ms in the paper's link: enough frames to measure a floor, and an interferer hardly moves
MARGIN_PERIODS = 24  # on either side of a block: more than half a long frame, which the cut spoils
MIN_SYMBOLS = 4  # a shorter block is no measure of anything, and is given as zeros
MAP_BINS = 128  # of the map of what was suppressed
MAP_FRAMES = 4  # averaged for each of its rows
MAP_RATIO = 2.0  # a cell is marked there if it lost this much power


class Interference(NamedTuple):
    """What was suppressed in one block."""

    time_s: float
    seconds: float
    amounts: dict[str, float]  # by the fields of `Suppressed`, without those that are 0
    cells: Tensor  # [frames, MAP_BINS] bool: where. Bin 0 is at subcarrier 0, and the bins span the link's rate


class Block(NamedTuple):
    signal: Tensor  # [Na, time], in the input's units
    response: Tensor  # [Na, Na]: a packet's beam in `signal` is this times its true beam
    interference: Interference | None  # None if the block was clean


class FrontEnd:
    """`for block in FrontEnd(scenario).blocks(tuner.tune(samples))`: the same samples, without DC and interference.

    It keeps no state, so a block depends only on its own samples and on a short margin to either side.
    """

    def __init__(
        self, scenario: Scenario, size: int | None = None, carriers: int = 4, device: torch.device | None = None
    ) -> None:
        """Blocks have `size` samples, and lose at most so many `carriers` by subtraction."""
        self.numerology, self.sample_s = Numerology(scenario.delay_bins, scenario.symbol_samples), scenario.sample_s
        self.size, self.carriers, self.device = size or BLOCK_SYMBOLS * scenario.symbol_samples, carriers, device
        self.margin = min(MARGIN_PERIODS * scenario.delay_bins, self.size)

    def blocks(self, samples: Iterable[Tensor]) -> Iterator[Block]:
        """From samples [time, Na] at the link's rate, cut in any way. Only the last block may be shorter."""
        for number, (joined, lead, count) in enumerate(with_margins(samples, self.size, self.margin)):
            yield self._cleaned(joined.to(self.device), lead, count, number * self.size)

    @torch.no_grad()
    def _cleaned(self, samples: Tensor, lead: int, count: int, first: int) -> Block:
        if count <= MIN_SYMBOLS * self.numerology.length < self.size:
            identity = torch.eye(samples.shape[1], dtype=samples.dtype, device=samples.device)
            return Block(samples.new_zeros(samples.shape[1], count), identity, None)
        cleaned = suppress(samples[None], self.numerology, self.carriers)
        gain = cleaned.gain[0, :, None]
        signal = torch.view_as_complex(torch.view_as_real(cleaned.signal[0, :, lead : lead + count]) * gain[..., None])
        found = None
        if amounts := amounts_of(cleaned.suppressed):
            cells = _lost_cells(samples[lead : lead + count].T / gain, cleaned.signal[0, :, lead : lead + count])
            found = Interference(first * self.sample_s, count * self.sample_s, amounts, cells)
        return Block(signal, cleaned.response[0] * (gain / gain.T), found)


def _lost_cells(before: Tensor, after: Tensor) -> Tensor:
    """Two antennas of signals [Na, time] show it well enough."""
    levels = [pooled_power(to_frames(one[None, :2], MAP_BINS))[0] for one in (before - before.mean(1, True), after)]
    coarse = [avg_pool1d(one.T, MAP_FRAMES, ceil_mode=True).T for one in levels]
    return (coarse[0] > MAP_RATIO * coarse[1]).cpu()
