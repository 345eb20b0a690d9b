"""Run the sliding search over a recording, and say what it could not explain."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError, require_range, warn
from unfold.io.captures.codebook import Codebook, as_codebook
from unfold.io.captures.variables import settings_of
from unfold.io.checkpoint import load_receiver
from unfold.io.recordings.recording import Recording
from unfold.link.band import Band
from unfold.receivers.whole.stream.listener import Listener, Packet

BLOCK = 2**14


class Listening:
    """One pass over a recording. All that can be checked before it is checked here."""

    def __init__(
        self,
        recording: Recording,
        codes: Path | np.ndarray | Codebook,
        given: Mapping[str, Any],
        *,
        model: str | Path = "whole",
        slots: int | None = None,
        rate_hz: float | None = None,
        offset_hz: float | None = None,
        swap_iq: bool = False,
        min_confidence: float = 0.5,
        compile: bool = False,
    ) -> None:
        require_range("min_confidence", min_confidence, 0, 1)
        book, settings = _codes_and_link(recording, codes, given)
        receiver = load_receiver(model, slots, **settings)[0]
        scenario = receiver.scenario
        if recording.channels != scenario.antennas:
            raise InputError(
                f"{recording.name}: has {recording.channels} channels, but the array has {scenario.antennas} antennas: "
                "give --scenario.array_z and --scenario.array_y"
            )
        if (rate_hz := recording.rate_hz if rate_hz is None else rate_hz) is None and recording.files:
            raise InputError(f"{recording.name}: does not say its sample rate: give --rate_hz")
        self.band = Band.of(
            scenario, rate_hz, recording.notes.get("offset_hz", 0.0) if offset_hz is None else offset_hz
        )
        self.listener = Listener(receiver, book, self.band)
        self.recording, self.swap_iq, self.min_confidence = recording, swap_iq, min_confidence
        self.samples = self.reported = self.doubtful = 0
        self.heard = False  # anything but zeros
        if recording.length is not None:
            self._require_half_a_packet(recording.length)
        if compile:
            receiver.compile_kernels()
        if gaps := [segment.start for segment in recording.segments[1:] if segment.follows is False]:
            warn(f"{recording.name}: has {len(gaps)} gaps, the first at sample {gaps[0]}; time_s does not count them")

    def packets(self, watch: Callable[[np.ndarray], object] | None = None) -> Iterator[Packet]:
        """The packets that are sure enough, in time order. `watch` sees each block as it is read."""
        for packet in self.listener.packets(self._blocks(watch)):
            if packet.confidence >= self.min_confidence:
                self.reported += 1
                yield packet
            else:
                self.doubtful += 1
        self._require_half_a_packet(self.samples)
        if warning := self._warning():
            warn(f"{self.recording.name}: {warning}")

    def _blocks(self, watch: Callable[[np.ndarray], object] | None) -> Iterator[Tensor]:
        for block in self.recording.blocks(BLOCK):
            block = 1j * block.conj() if self.swap_iq else block
            self.samples, self.heard = self.samples + len(block), self.heard or bool(block.any())
            if watch:
                watch(block)
            yield torch.from_numpy(np.array(block, np.complex64))

    def _require_half_a_packet(self, samples: int) -> None:
        needed = self.band.scenario.airtime_s * self.band.rate_hz
        if samples < needed / 2:
            raise InputError(f"{self.recording.name}: holds {samples} samples, and a packet takes {needed:.0f}")

    def _warning(self) -> str:
        if not self.heard:
            return "holds only zeros"
        sure, misread, unexplained = self.listener.sure, self.listener.misread, self.listener.unexplained
        centred_hz = (self.band.scenario.spacing_hz - self.band.width_hz) / 2
        tuning = f"--offset_hz (now {self.band.offset_hz:g}; {centred_hz:g} if the radio was tuned to mid-band)"
        if misread > sure:
            return f"{misread} strong packets have a known code but fit no payload. Check {tuning}, and the alphabet"
        if unexplained > sure:
            return (
                f"{unexplained} stretches hold clear signal that no code explains. Unless others share the band, "
                f"check the codes, --swap_iq, {tuning}, and the sample rate"
            )
        return ""


def _codes_and_link(
    recording: Recording, codes: Path | np.ndarray | Codebook, given: Mapping[str, Any]
) -> tuple[Tensor, dict[str, Any]]:
    """The user's settings outrank the codes file's, and those the recording's."""
    stored = settings_of(Path(recording.name), recording.notes)
    book = codes if isinstance(codes, Codebook) else as_codebook(codes, given, stored)
    single = {key: given.get(key, 1) for key in ("array_z", "array_y") if recording.channels == 1}
    return book.codes, book.settings | single
