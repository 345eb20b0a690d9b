"""A labelled capture as a sweep's bursts, in the place of a `Simulator`."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.io.arrays import WRITABLE
from unfold.io.captures.capture import codes_beside, read_capture
from unfold.io.captures.codebook import relabelling, simplest
from unfold.io.captures.shapes import as_read
from unfold.io.truth import PATHS, read_truth
from unfold.link.bursts import Bursts, SampledBursts, Truth, true_paths
from unfold.link.draw import Transmission
from unfold.link.scenario import Scenario


class StoredSet:
    """`given` are the scenario keys that outrank the file's. A codes file among them replaces the capture's codes.

    Without `keep`, the file is only described, so that a sweep of many has one in memory at a time.
    """

    def __init__(self, path: Path, given: Mapping[str, Any], keep: bool = True) -> None:
        labels = path if path.name.lower().endswith(WRITABLE) else codes_beside(path)
        book = Path(given["codes"]) if Scenario(codes=given.get("codes", "flat")).codes_file else None
        book = book or (None if labels == path else labels)
        capture = read_capture(path, book, Scenario(), given, labels_path=labels, prefer="samples")
        self.path, self.given, self.files = path, given, list(dict.fromkeys([*capture.files, labels, book or labels]))
        self.name, self.settings, self.bursts = capture.name, capture.settings, len(capture.signal)
        # Nothing is simulated, so a channel that the file names is neither opened nor imported.
        self.scenario = replace(capture.scenario.without_own_files(), alphabet=simplest(capture.scenario.alphabet))
        if keep:
            order = relabelling(capture.scenario.alphabet, self.scenario.alphabet)
            assert order is not None and capture.labels is not None
            self.signal, self.codes, self.symbols = capture.signal, capture.codes, order.of_labels(capture.labels)
            self.stored = read_truth(labels, self.bursts, self.scenario)
            for key in {"response", "gain"} & self.stored.keys():
                self.stored[key] = self.stored[key] * order.phase

    def require_serves(self, reads: str, is_told: bool) -> None:
        """Refuse a receiver that needs more than the file holds."""
        if reads == "two_phase":
            raise InputError("needs two-phase bursts, which only the simulator makes")
        if reads == "samples" and self.name == "y":
            raise InputError(f"reads raw samples, and {self.path} has only y; write it with `simulate --samples`")
        if is_told and not self.stored.keys() >= {"taps", *PATHS}:
            raise InputError(f"needs the true paths, but {self.path} does not contain them")

    def burst(self, index: int) -> Bursts:
        y = as_read(self.name, self.signal[index : index + 1], "y", self.scenario)
        return Bursts(y, self.codes, self._truth(index))

    def sampled(self, index: int) -> SampledBursts:
        return SampledBursts(self.signal[index : index + 1].clone(), self.codes, self._truth(index))

    def transmission(self, index: int) -> Transmission:
        paths = {key: self.stored[key][index] for key in PATHS if key in Transmission._fields}
        return Transmission(active=self.symbols[index, :, 0] >= 0, symbols=self.symbols[index].clamp(min=0), **paths)

    def _truth(self, index: int) -> Truth:
        truth, link = truth_of_labels(self.symbols[index : index + 1], self.scenario), self.scenario
        if all(key in self.stored for key in PATHS):
            truth = truth._replace(paths=true_paths(self.transmission(index))[None])
        if "taps" not in self.stored:
            return truth
        taps, stored = self.stored["taps"][index], self.stored
        response = truth.response.new_zeros(link.devices * link.delay_bins, link.delay_bins, link.doppler_bins)
        response.index_add_(0, taps[taps >= 0], stored["response"][index, taps >= 0])
        noise = stored.get("noise_variance", torch.zeros(len(self.signal)))[index : index + 1]
        return truth._replace(response=response[None], signature=stored["signature"][index, None], noise_variance=noise)


def truth_of_labels(symbols: Tensor, link: Scenario) -> Truth:
    """With no channel: axis 1 of its response has size 0."""
    response = torch.zeros(len(symbols), 0, link.delay_bins, link.doppler_bins, dtype=torch.complex64)
    signature = response.new_zeros(*symbols.shape[:2], link.antennas)
    return Truth(symbols[..., 0] >= 0, symbols, response, signature, torch.zeros(len(symbols)))
