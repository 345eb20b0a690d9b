"""The cost of a training step, and the memory of long jobs."""

import statistics
from functools import partial
from typing import Any

import torch

from bench.cases import bursts_for, decoding_memory
from bench.measure import Job, header, in_new_process, peak_mb, row, spread, timings
from unfold import load_model
from unfold.link.bursts import Simulator
from unfold.link.scenario import Scenario
from unfold.receivers.losses import total
from unfold.receivers.mp_gamp.config import NetworkConfig
from unfold.receivers.registry import ModelSpec


def steps(model: str, compiled: bool, batches: list[Any]) -> Job:
    receiver = load_model(model).train().requires_grad_()
    optimiser = torch.optim.Adam(receiver.parameters(), 1e-4)
    if compiled:
        receiver.compile_training()

    def job() -> None:
        for batch in batches:
            optimiser.zero_grad()
            total(receiver.losses(*batch)).backward()
            optimiser.step()

    return job, sum(len(batch[0]) for batch in batches)


def training(rounds: int) -> None:
    simulator = Simulator(Scenario())
    header("ms per burst", "batch", "drawing", "forward pass", "step", "compiled step", "eager / compiled")
    for model, size in (("unrolled", 2), ("refined", 8), ("whole", 1)):

        def draw(model: str = model, size: int = size) -> list[Any]:
            if model == "whole":
                return [simulator.sampled(index) for index in range(4)]
            return [simulator.bursts(range(first, first + size)) for first in range(0, 8, size)]

        batches, frozen = draw(), load_model(model)
        step, count = steps(model, False, batches)
        jobs: dict[str, Job] = {"draw": (draw, count), "forward": (partial(_forward, frozen, batches), count)}
        jobs |= {"step": (step, count)} | ({"compiled": steps(model, True, batches)} if model == "unrolled" else {})
        results, last = timings(jobs, rounds), ["", ""]
        if compiled := results.pop("compiled", None):
            last = [spread(compiled), f"{statistics.median(results['step']) / statistics.median(compiled):.2f}"]
        row(model, size, *map(spread, results.values()), *last)


def _forward(receiver: Any, batches: list[Any]) -> None:
    for signal, codes, _ in batches:
        receiver(signal, codes)


def deep_training_memory() -> float:
    receiver = ModelSpec(network=NetworkConfig(layers=150, checkpointing=True)).build()
    total(receiver.losses(*Simulator(Scenario()).bursts(range(2)))).backward()
    return peak_mb()


def memory(_: int) -> None:
    header("case", "peak MB")
    arrays = [part.numpy() for part in bursts_for("refined", 4, active=4)]
    for count in (200, 2000):
        extra = in_new_process(decoding_memory, "refined", "eager", False, *arrays, count // 4)
        row(f"`detect` on {count} bursts, beyond its input and output", round(extra))
    row("a training step of 150 checkpointed layers, whole process", round(in_new_process(deep_training_memory)))
