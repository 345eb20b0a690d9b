"""Where eager decoding spends its time, and how that grows with the problem."""

import statistics
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor

from bench.cases import MODELS, bursts_for, decoding_memory, runner
from bench.measure import Job, header, in_new_process, row, timings
from unfold import detect, load_model
from unfold.link.scenario import Scenario
from unfold.receivers.whole import receiver as whole
from unfold.sensing.paths import search

SIZES = {  # each with its count of active devices
    "U = 40, Q = 8, 4 active": (Scenario(), 4),
    "U = 400": (Scenario(devices=400), 4),
    "Q = 80": (Scenario(frames=80), 4),
    "40 active": (Scenario(), 40),
}


def clocked(model: str, receiver: Any) -> Iterator[tuple[str, Any, str]]:
    """Each stage, with the owner and the name of a function that belongs to it."""
    core = getattr(receiver, "network", receiver)
    if model == "whole":
        yield from [
            ("front end", whole, "clean"),
            ("combs", search, "find_combs"),
            ("search", search.CombSearch, "examine"),
        ]
        yield from (("layers", layers, "forward") for layers in (*receiver.rounds, receiver.last))
        yield from [("decisions", receiver, "read"), ("decisions", receiver, "detect")]
    else:
        acquisition = core.acquisition if model == "refined" else core.sensing.search.acquisition
        yield from (("search", acquisition, name) for name in ("code_table", "strongest_beams", "scan", "measure"))
        yield from (("layers", layer, "forward") for layer in core.layers)
        yield "decisions", receiver, "findings" if model == "refined" else "beliefs_of"


def clocked_job(model: str, signal: Tensor, codes: Tensor, batch: int, rows: list[dict[str, float]]) -> Job:
    """Each run adds a row: its milliseconds per burst in each stage, and in all."""
    receiver, spent, called = load_model(model), defaultdict[str, float](float), set[tuple[str, str]]()
    watched = list(clocked(model, receiver))

    def timed(stage: str, name: str, inner: Any) -> Any:
        def run(*arguments: Any) -> Any:
            start, result = time.perf_counter(), inner(*arguments)
            spent[stage] += time.perf_counter() - start
            called.add((stage, name))
            return result

        return run

    def job() -> None:
        spent.clear()
        with ExitStack() as patches:
            for stage, owner, name in watched:
                patches.enter_context(patch.object(owner, name, timed(stage, name, getattr(owner, name))))
            start = time.perf_counter()
            detect(signal, codes, receiver, batch, check=False)
            elapsed = time.perf_counter() - start
        if missed := {(stage, name) for stage, _, name in watched} - called:
            raise RuntimeError(f"{model} never called these clocked functions: {sorted(missed)}")
        seconds = {**spent, "other": elapsed - sum(spent.values()), "all": elapsed}
        rows.append({stage: 1e3 * value / len(signal) for stage, value in seconds.items()})

    return job, len(signal)


def stage_times(
    model: str, cases: Mapping[Any, tuple[Tensor, Tensor, int]], rounds: int
) -> dict[Any, dict[str, float]]:
    """The median row of each case: its bursts, codes and batch size."""
    rows: dict[Any, list[dict[str, float]]] = {key: [] for key in cases}
    timings({key: clocked_job(model, *case, rows[key]) for key, case in cases.items()}, rounds)
    return {
        key: {stage: statistics.median(each[stage] for each in own[-rounds:]) for stage in own[0]}
        for key, own in rows.items()
    }


def percent(times: Mapping[str, float], stage: str) -> int:
    return round(100 * times[stage] / times["all"])


def stages(rounds: int) -> None:
    """As shares, since the time for a burst is measured once, in `speed`."""
    names = ("front end", "combs", "search", "layers", "decisions", "other")
    header("receiver", "batch", *(f"{name}, %" for name in names))
    for model in MODELS:
        signal, codes = bursts_for(model, 16)
        cases = {batch: (signal, codes, batch) for batch in ((1,) if model == "whole" else (1, 8))}
        for batch, times in stage_times(model, cases, rounds).items():
            row(model, batch, *(percent(times, name) if name in times else "" for name in names))
    rows, decode = signal[0].T.contiguous(), runner("whole", "eager", True)
    jobs: dict[str, Job] = {"whole": (partial(decode, signal, codes), len(signal))}
    jobs["fft"] = lambda: [torch.fft.fft(rows).shape for _ in range(500)], 500
    burst, fft = map(statistics.median, timings(jobs, rounds).values())
    print(f"\n`whole` takes {burst / fft:.0f} times as long as one FFT of a burst's samples.")


def scaling(rounds: int) -> None:
    header("receiver", "size", "time ratio", "search, %", "peak MB", "memory ratio")
    for model in MODELS:
        # Only `whole` has the slots for more than four active devices.
        sizes = {name: size for name, size in SIZES.items() if model == "whole" or size[1] == 4}
        cases, base = {name: (*bursts_for(model, 8, *size), 1) for name, size in sizes.items()}, None
        for name, times in stage_times(model, cases, rounds).items():
            signal, codes, _ = cases[name]
            peak = in_new_process(decoding_memory, model, "eager", True, signal[:1].numpy(), codes.numpy())
            base_time, base_peak = base = base or (times["all"], peak)
            row(model, name, f"{times['all'] / base_time:.2f}", percent(times, "search"), round(peak), peak / base_peak)
