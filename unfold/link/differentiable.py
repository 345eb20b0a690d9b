"""The link as a function of the codes and the symbols, for those who train a transmitter."""

from torch import Tensor

from unfold.errors import InputError
from unfold.link.draw import Transmission
from unfold.link.modem import demodulate
from unfold.link.scenario import Scenario
from unfold.link.waveform import at_antennas


def transmit(
    scenario: Scenario, codes: Tensor, sent: Transmission, amplitudes: Tensor | None = None, *, samples: bool = False
) -> Tensor:
    """Compute the noiseless received signal of one burst, differentiably.

    The function applies the amplifier, the paths, the time dilation and the array response. It draws no random numbers,
    so there is no phase noise and no interference. Gradients reach `codes`, `amplitudes` and the path gains.

    Args:
        scenario: The link.
        codes: The complex spreading codes `[U, Q, N, M]`.
        sent: The active devices with their symbols and paths, as `draw_transmission` returns them.
        amplitudes: Real or complex symbol values `[U, M]`, to transmit instead of the alphabet's levels.
        samples: Return raw samples instead of `y`.

    Returns:
        The signal `y` `[Q, N, M, Na]`, or raw samples `[time, Na]`.
    """
    shape = [len(sent.active), scenario.frames, scenario.doppler_bins, scenario.delay_bins]
    if list(codes.shape) != shape or not codes.is_complex():
        raise InputError(f"codes: expected complex [U, Q, N, M] = {shape}, found {codes.dtype} {list(codes.shape)}")
    if amplitudes is not None and amplitudes.shape != sent.symbols.shape:
        raise InputError(f"amplitudes: expected [U, M] = {list(sent.symbols.shape)}, found {list(amplitudes.shape)}")
    received = at_antennas(scenario, codes, Transmission._make(field.to(codes.device) for field in sent), amplitudes)
    return received if samples else demodulate(scenario, received)
