"""The link as a function of the codes and the symbols, for those who train a transmitter."""

import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.link.draw import Transmission
from unfold.link.modem import demodulate
from unfold.link.scenario import Scenario
from unfold.link.waveform import at_antennas, path_waveforms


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
    # With nobody active, one device still sends at a gain of zero, so that backward works on every burst.
    anyone = bool(sent.active.any())
    sent = sent if anyone else sent._replace(active=torch.arange(shape[0]) == 0, gain=0 * sent.gain)
    sent = Transmission._make(field.to(codes.device) for field in sent)
    waveforms = path_waveforms(scenario, codes, sent, None if amplitudes is None else amplitudes[sent.active])
    received = at_antennas(scenario, sent, waveforms)
    return received if samples else demodulate(scenario, received)
