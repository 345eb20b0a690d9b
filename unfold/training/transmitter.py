"""The parts of the transmitter that can be trained with the receiver: the alphabet and the spreading codes."""

import math

import torch
from torch import Tensor, nn

from unfold.errors import InputError
from unfold.io.checkpoint import learned_codes
from unfold.io.own_link import own_codes
from unfold.link.draw import Split, Stream, draw_codes, generator
from unfold.link.scenario import Scenario
from unfold.receivers.interface import Receiver

START_NOISE = 0.05  # a real alphabet is a saddle: by symmetry, its imaginary parts have no mean gradient
FLAT_WITHIN = 1e-3  # moduli that differ by less are constant but for rounding


class LearnedAlphabet(nn.Module):
    """Complex levels as real pairs, which start near the scenario's."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        pairs = torch.view_as_real(torch.tensor(scenario.levels, dtype=torch.complex64))
        self.pairs = nn.Parameter(pairs + START_NOISE * torch.randn_like(pairs))

    def forward(self, pairs: Tensor | None = None) -> Tensor:
        """The levels [|A|, 2] at unit mean power. A checkpoint's `pairs` may replace its own."""
        pairs = self.pairs if pairs is None else pairs
        return pairs * pairs.square().sum(1).mean().rsqrt()

    def stored(self, pairs: Tensor | None = None) -> tuple[tuple[float, float], ...]:
        """The levels as a scenario holds them."""
        return tuple((real, imaginary) for real, imaginary in self(pairs).tolist())


class LearnedCodebook(nn.Module):
    """One codebook, as real pairs of about unit size in delay-time. It starts at the scenario's codes.

    With `constant_modulus` of None, the modulus stays constant if it starts so.
    """

    def __init__(self, scenario: Scenario, constant_modulus: bool | None, seed: int) -> None:
        super().__init__()
        codes = own_codes(scenario)
        codes = draw_codes(scenario, generator(seed, Split.TRAIN, Stream.CODES)) if codes is None else codes
        chips = torch.fft.ifft(codes, dim=-2, norm="ortho") * math.sqrt(scenario.frames * scenario.doppler_bins)
        starts_flat = bool(chips.abs().max() - chips.abs().min() < FLAT_WITHIN)
        self.constant_modulus = starts_flat if constant_modulus is None else constant_modulus
        self.pairs = nn.Parameter(torch.view_as_real(chips.to(torch.complex64).contiguous()).clone())

    def forward(self) -> Tensor:
        """The complex codes [U, Q, N, M]. The Q * N chips of each symbol have unit energy."""
        return learned_codes(self.pairs, self.constant_modulus)


def refuse_copied_levels(receiver: Receiver) -> None:
    """A copy of the scenario's levels would keep its start while the alphabet is learned."""
    levels, own = receiver.scenario.levels, receiver.levels

    def is_copy(value: object) -> bool:
        if isinstance(value, Tensor) and value is not own:
            return any(
                value.shape == one.shape and (value - one).abs().max() < 1e-5 for one in (torch.tensor(levels), own)
            )
        return isinstance(value, list | tuple) and tuple(one for one in value if type(one) is complex) == tuple(levels)

    for path, part in receiver.named_modules(prefix="receiver"):
        for name, value in (vars(part) | dict(part.named_buffers(recurse=False))).items():
            if is_copy(value):
                raise InputError(
                    f"model.learn_alphabet: {path}.{name} is a copy of the scenario's levels, and would go stale. In a "
                    "layer, read `problem.levels`"
                )
