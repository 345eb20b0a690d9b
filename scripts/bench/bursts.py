"""Decoding aligned bursts, and training on them. Each round has new bursts, from the start of the task's test set."""

from functools import partial
from pathlib import Path
from typing import Any

import torch

import unfold
from bench import jobs
from bench.measure import ROOT, Checkout, header, in_turns, mean_s, pair, row, speed_up
from unfold.detecting.decoding import fitting_bursts
from unfold.link.bursts import Simulator
from unfold.link.tasks import TASK_SEED, TASKS

DECODING = [  # a model, the baseline's, a task, and the bursts of a round
    ("soft-ic", "soft-ic", "set3", 20),
    ("soft-ic", "soft-ic", "set3-crowded", 8),
    ("soft-ic", "soft-ic", "set3-massive", 4),
    ("whole", "whole", "set3", 8),
    ("soft-ic@paths", "attention-spot", "spot", 10),
    ("attention-spot", "attention-spot", "spot", 10),
]
FORMS = [("soft-ic", "set3", 8), ("soft-ic@paths", "spot", 16)]
TEN_TIMES: dict[str, tuple[dict[str, Any], dict[str, Any], int]] = {  # changes to `set3` before and after, and bursts
    "the devices, with as many senders": ({}, {"devices": 400, "activity": 0.01}, 1),
    "the devices and the senders": ({}, {"devices": 400}, 1),
    "the frames, from 2": ({"frames": 2}, {"frames": 20}, 1),
    "the frames, from 8": ({}, {"frames": 80}, 1),
    "the bursts": ({}, {}, 10),
}
DEAD, DEAD_BATCH = [0, 6, 9], 59  # the antennas, and the bursts that go to a checkout at a time
COUNTED = 12  # bursts. A crowd that is hard to resolve takes twice the calls of the others
SHORT_FIT = ["--data.train_bursts=12", "--trainer.max_epochs=1", "--trainer.limit_val_batches=0"]
QUIET = ["--trainer.logger=false", "--trainer.enable_progress_bar=false"]


def batches(model: str, task: str, size: int, rounds: int, **changes: Any) -> list[jobs.Batch]:
    link = {**TASKS[task].keys, **changes}
    simulator = Simulator(unfold.Scenario(**link), TASK_SEED)
    draw = simulator.sampled if unfold.load_model(model).reads == "samples" else simulator.burst

    def batch(first: int) -> jobs.Batch:
        signals, _, truths = zip(*map(draw, range(first, first + size)), strict=True)
        return jobs.Batch(link, torch.cat(signals), simulator.codes, torch.cat([truth.symbols for truth in truths]))

    return [batch(number * size) for number in range(rounds)]


def decoding(sides: list[Checkout], rounds: int) -> None:
    header("model", "task", "bursts", "ms per burst", "times real time", "speed-up", "packets lost")
    for *models, task, size in DECODING:
        inputs = batches(str(models[0]), task, size, rounds)
        runs = in_turns([partial(side, jobs.decode, model) for side, model in zip(sides, models, strict=False)], inputs)
        seconds, sent = mean_s(runs[0]) / size, sum(int((batch.symbols[..., 0] >= 0).sum()) for batch in inputs)
        pace = f"{TASKS[task].scenario.airtime_s / seconds:.2g}"
        lost = f"{pair(sum(run.result for run in own) for own in runs)} of {sent}"
        row(f"`{models[0]}`", f"`{task}`", size * rounds, round(1e3 * seconds), pace, speed_up(*runs), lost)


def dead_antennas(sides: list[Checkout], rounds: int) -> None:
    """All test bursts of `set3`, with nothing from some antennas. No key of the scenario does that."""
    header("dead antennas", "packets lost", "false devices")
    count = TASKS["set3"].bursts
    inputs = batches("soft-ic", "set3", DEAD_BATCH, count // DEAD_BATCH)
    for batch in inputs:
        batch.signal[..., DEAD] = 0
    errors = [map(sum, zip(*(side(jobs.errors, "soft-ic", batch) for batch in inputs), strict=True)) for side in sides]
    lost, false = zip(*errors, strict=True)
    sent = sum(int((batch.symbols[..., 0] >= 0).sum()) for batch in inputs)
    row(f"{len(DEAD)} of 16", f"{pair(lost)} of {sent:,}", pair(false))


def calls(sides: list[Checkout], rounds: int) -> None:
    """The counts are the mean of `COUNTED` bursts, and the memory is that of the first burst."""
    header("one burst of", "calls to torch", "host syncs", "peak MB")
    for task in ("set3", "set3-crowded", "set3-massive"):
        (several,), (first,) = (batches("soft-ic", task, size, 1) for size in (COUNTED, 1))
        counts = [(*side(jobs.count_calls, "soft-ic", several), side(jobs.peak_mb, "soft-ic", first)) for side in sides]
        row(f"`{task}`", *map(pair, zip(*counts, strict=True)))


def scaling(sides: list[Checkout], rounds: int) -> None:
    """This checkout alone. The memory is that of the first round."""
    header("ten times", "times the time", "times the memory")
    this = sides[0]
    for name, (before, after, size) in TEN_TIMES.items():
        plain, larger = (
            batches("soft-ic", "set3", 1, rounds, **before),
            batches("soft-ic", "set3", size, rounds, **after),
        )
        plain_mb = this(jobs.peak_mb, "soft-ic", plain[0])
        decoders = [lambda both, at=at: this(jobs.decode, "soft-ic", both[at]) for at in (0, 1)]
        runs = in_turns(decoders, zip(plain, larger, strict=True))
        row(name, speed_up(*runs), this(jobs.peak_mb, "soft-ic", larger[0]) / plain_mb)


def forms(sides: list[Checkout], rounds: int) -> None:
    """This checkout alone, against its own eager decoding on one thread."""
    header("model", "task", "exported", "compiled", "two threads")
    for model, task, size in FORMS:
        unfold.export(model, "model.pt", **TASKS[task].keys)
        inputs = batches(model, task, size, rounds)
        as_detect = fitting_bursts(unfold.load_model(model), inputs[0].signal, inputs[0].codes)
        ways = [
            partial(sides[0], jobs.decode, model),
            partial(sides[0], jobs.decode_exported, "model.pt", as_detect),
            partial(sides[0], jobs.decode, model, compile=True),
            *(partial(sides[0], jobs.decode_by_wall_clock, model, threads) for threads in (1, 2)),
        ]
        eager, exported, compiled, one, two = in_turns(ways, inputs)
        row(f"`{model}`", f"`{task}`", speed_up(exported, eager), speed_up(compiled, eager), speed_up(two, one))


def training(sides: list[Checkout], rounds: int) -> None:
    example = (ROOT / "README.md").read_text(encoding="utf-8").split("# mine.py\n")[1].split("```")[0]
    Path("mine.py").write_text(example, encoding="utf-8")
    mine = ["--model.kind=mine.py:Mine", "--task=set3"]
    cases = {  # the flags of this checkout, and of the baseline
        "the default": ([], []),
        "the README's example on `set3`": ([*mine, "--model.operator=beams"], [*mine, "--model.operator=samples"]),
    }
    header("`fit`", "ms per step", "speed-up")
    for name, flags in cases.items():
        fits = [partial(side, jobs.fit, own + SHORT_FIT + QUIET) for side, own in zip(sides, flags, strict=False)]
        runs = in_turns(fits, range(rounds))
        row(name, round(1e3 * mean_s(runs[0])), speed_up(*runs))
