"""The bursts, and the ways to decode them."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from bench.measure import peak_mb
from unfold import detect, load_model
from unfold.detecting.decoding import decoder
from unfold.io.checkpoint import load_receiver
from unfold.io.export import export
from unfold.link.bursts import Simulator
from unfold.link.scenario import Scenario

MODELS = ("unrolled", "refined", "whole")
Runner = Callable[[Tensor, Tensor], Any]


def bursts_for(model: str, count: int, scenario: Scenario | None = None, active: int = 0) -> tuple[Tensor, Tensor]:
    """Test bursts in the form that the model reads, and their codes. If `active` is given, so many devices send."""
    simulator, signals = Simulator(scenario or Scenario()), []
    draw = simulator.sampled if model == "whole" else simulator.burst
    for index in range(count):
        sent = simulator.transmission(index)
        sent = sent._replace(active=torch.arange(len(sent.active)) < active) if active else sent
        signals.append(draw(index, sent=sent)[0])
    return torch.cat(signals), simulator.codes


def runner(model: str, form: str, alone: bool) -> Runner:
    """In batches, as `detect` forms them; or `alone`, each burst only once the one before it is done."""
    if form == "exported":
        return _exported(model, 1 if alone else 8)
    receiver = load_model(model, compile=form == "compiled")

    def one_by_one(signal: Tensor, codes: Tensor) -> None:
        decode = decoder(receiver, receiver.reads, codes)
        for burst in signal.split(1):
            decode(burst)

    return one_by_one if alone else lambda signal, codes: detect(signal, codes, receiver)


def _exported(model: str, batch: int) -> Runner:
    with tempfile.TemporaryDirectory() as folder:
        export(*load_receiver(model), Path(folder) / "model.pt")
        module = torch.jit.load(Path(folder) / "model.pt")

    @torch.inference_mode()
    def run(signal: Tensor, codes: Tensor) -> None:
        for part in torch.view_as_real(signal).split(batch):
            module(part, torch.view_as_real(codes))

    return run


def decoding_memory(model: str, form: str, alone: bool, signal: Any, codes: Any, repeats: int = 1) -> float:
    """What decoding these NumPy arrays adds to a fresh process's peak, beyond its input and output."""
    run, signal = runner(model, form, alone), torch.from_numpy(signal)
    signal = signal.repeat(repeats, *[1] * (signal.dim() - 1))
    run(*bursts_for(model, 1, replace(Scenario(), devices=4, frames=3)))  # libraries set themselves up on first use
    before = peak_mb()
    result = run(signal, torch.from_numpy(codes))
    return peak_mb() - before - sum(part.nbytes for part in (result.tensors() if result else {}).values()) / 2**20
