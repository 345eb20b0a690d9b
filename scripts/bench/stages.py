"""Where eager decoding spends its time, and how that grows with the problem."""

import statistics
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor

from bench.cases import MODELS, bursts_for, decoding_memory
from bench.measure import header, in_new_process, row, timings
from unfold.api import detect, load_model
from unfold.link.scenario import Scenario
from unfold.whole import receiver as whole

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
        yield from [("front end", whole, "clean"), ("combs", whole, "find_combs"), ("search", receiver, "search")]
        yield from (("layers", layers, "forward") for layers in (*receiver.rounds, receiver.last))
        yield from [("decisions", receiver, "read"), ("decisions", receiver, "detect")]
    else:
        yield from (("search", core.acquisition, name) for name in ("code_table", "strongest_beams", "scan", "measure"))
        yield from (("layers", layer, "forward") for layer in core.layers)
        yield "decisions", receiver, "findings" if model == "refined" else "beliefs_of"


def stage_times(model: str, signal: Tensor, codes: Tensor, batch: int, rounds: int) -> dict[str, float]:
    """Median milliseconds per burst in each stage, and in all."""
    receiver, spent, rows = load_model(model), defaultdict[str, float](float), []

    def timed(stage: str, inner: Any, *arguments: Any) -> Any:
        start, result = time.perf_counter(), inner(*arguments)
        spent[stage] += time.perf_counter() - start
        return result

    watched = list(clocked(model, receiver))
    with ExitStack() as patches:
        for stage, owner, name in watched:
            patches.enter_context(patch.object(owner, name, partial(timed, stage, getattr(owner, name))))
        for _ in range(rounds + 1):
            spent.clear()
            start = time.perf_counter()
            detect(signal, codes, receiver, batch, check=False)
            elapsed = time.perf_counter() - start
            rows.append({**spent, "other": elapsed - sum(spent.values()), "all": elapsed})
    if missed := {stage for stage, _, _ in watched} - set(spent):
        raise RuntimeError(f"{model} called nothing that is clocked for {sorted(missed)}")
    return {name: 1e3 * statistics.median(each[name] for each in rows[1:]) / len(signal) for name in rows[0]}


def stages(rounds: int) -> None:
    names = ("front end", "combs", "search", "layers", "decisions", "other", "all")
    header("ms per burst", "batch", *names)
    for model in MODELS:
        signal, codes = bursts_for(model, 16)
        for batch in (1,) if model == "whole" else (1, 8):
            times = stage_times(model, signal, codes, batch, rounds)
            row(model, batch, *(times.get(name, "") for name in names))
    fft = statistics.median(timings({0: (partial(torch.fft.fft, signal[0].T.contiguous()), 1)}, 20 * rounds)[0])
    print(f"\nOne FFT of a burst's samples takes {fft:.2f} ms, and `whole` {times['all'] / fft:.0f} times as long.")


def scaling(rounds: int) -> None:
    header("receiver", "size", "search, ms", "the rest, ms", "time ratio", "peak MB", "memory ratio")
    for model in MODELS:
        base = None
        for name, (scenario, active) in SIZES.items():
            if model == "whole" or active == 4:  # the others have too few slots for more
                signal, codes = bursts_for(model, 4, scenario, active)
                times = stage_times(model, signal, codes, 1, min(rounds, 3))
                peak = in_new_process(decoding_memory, model, "eager", True, signal[:1].numpy(), codes.numpy())
                base, rest = base or (times["all"], peak), times["all"] - times["search"]
                row(model, name, times["search"], rest, times["all"] / base[0], round(peak), peak / base[1])
