"""Every receiver against the floor, and against real time."""

import statistics
from functools import partial
from typing import Any

import torch

from bench.cases import MODELS, bursts_for, decoding_memory, runner
from bench.measure import Job, header, in_new_process, row, spread, timings
from unfold import load_model
from unfold.evaluation.entries import shipped_receivers
from unfold.link.band import Band
from unfold.link.presets import SET_3
from unfold.link.scenario import Scenario
from unfold.link.traffic import Traffic
from unfold.listening.packets.listener import Listener
from unfold.receivers.baselines.paper import MrfMpGamp

SPOT = Scenario(**SET_3)
SECONDS = 1.5
RECORDINGS: dict[str, tuple[float, float | None, float]] = {  # packets a second, rate and offset
    "40 packets a second": (40, None, 0.0),
    "noise": (0, None, 0.0),
    "40 packets a second at 1 MHz": (40, 1e6, -240e3),
    "noise at 1 MHz": (0, 1e6, -240e3),
}


def floor_job() -> Job:
    """The matrix products alone of 150 iterations of Algorithm 1 as printed."""
    matrix, w = torch.randn(16, 56, 4480, dtype=torch.complex64), torch.randn(16, 4480, 16, dtype=torch.complex64)
    adjoint, squares, variance = matrix.mH.resolve_conj().contiguous(), matrix.abs().square(), w.abs()
    transposed = squares.mT.contiguous()
    back, back_variance = torch.empty_like(w), torch.empty_like(variance)

    def job() -> None:
        for _ in range(150):
            torch.bmm(adjoint, matrix @ w, out=back)
            torch.bmm(transposed, squares @ variance, out=back_variance)

    return job, 1


def against(floor: list[float], values: list[float]) -> tuple[str, str, str]:
    median = statistics.median(values)
    return spread(values), f"{statistics.median(floor) / median:.3g}", f"{1e3 * SPOT.airtime_s / median:.2g}"


def speed(rounds: int) -> None:
    jobs: dict[Any, Job] = {"floor": floor_job()}
    bursts = {model: bursts_for(model, 16 if model == "whole" else 32) for model in MODELS}
    for model, (signal, codes) in bursts.items():
        for form in ("eager", "exported", "compiled"):
            # Bursts of `whole` need unlike counts of rounds, so only workers that take one each gain from having many.
            for alone in (True,) if model == "whole" and form != "compiled" else (True, False):
                some = signal[:16] if alone else signal
                jobs[model, form, alone] = partial(runner(model, form, alone), some, codes), len(some)
    results = timings(jobs, rounds)
    floor, (y, codes), paper = results.pop("floor"), bursts["unrolled"], MrfMpGamp(Scenario()).requires_grad_(False)
    slow = [timings({0: (partial(paper, burst[None], codes), 1)}, 1, warm_up=0)[0][0] for burst in y[:3]]
    header("receiver", "form", "bursts", "ms per burst", "speed / the floor's", "speed / real time", "peak MB")
    row("the floor", "", "", *against(floor, floor), "")
    row("mrf-mp-gamp", "eager", "one", *against(floor, slow), "")
    for (model, form, alone), values in results.items():
        signal, codes = bursts[model]
        peak = in_new_process(decoding_memory, model, form, alone, signal[:16].numpy(), codes.numpy())
        row(model, form, "one" if alone else "batches", *against(floor, values), round(peak))


def unfolded(rounds: int) -> None:
    """The other unfolded receivers against `unrolled`, eager. The ratio is taken within each round."""
    on_taps = [name for name in shipped_receivers() if getattr(load_model(name), "operator", None) == "taps"]
    names, (y, codes) = sorted(on_taps, key=lambda name: name != "unrolled"), bursts_for("unrolled", 16)
    jobs = {
        (name, alone): (partial(runner(name, "eager", alone), y, codes), len(y))
        for alone in (True, False)
        for name in names
    }
    results = timings(jobs, rounds)
    header("time over `unrolled`'s", "one burst at a time", "in batches")
    for name in names[1:]:
        ratios = [
            [a / b for a, b in zip(results[name, alone], results["unrolled", alone], strict=True)]
            for alone in (True, False)
        ]
        row(f"`{name}`", *(f"{statistics.median(each):.2f} ({min(each):.2f} to {max(each):.2f})" for each in ratios))


def listening(rounds: int) -> None:
    jobs: dict[Any, Job] = {"floor": floor_job()}
    receivers = {form: load_model("whole", compile=form == "compiled", **vars(SPOT)) for form in ("eager", "compiled")}
    for name, (rate, rate_hz, offset_hz) in RECORDINGS.items():
        traffic = Traffic(SPOT, SECONDS, rate, rate_hz=rate_hz, offset_hz=offset_hz)
        inputs = (
            traffic.codes,
            Band.of(SPOT, rate_hz, offset_hz),
            [torch.from_numpy(block) for block in traffic.blocks()],
        )
        for form in ("compiled",) if rate_hz else receivers:
            jobs[name, form] = partial(_listen, receivers[form], *inputs), SECONDS / SPOT.airtime_s
    results = timings(jobs, rounds)
    floor = results.pop("floor")
    header("`listen`", "form", "ms per 41 ms", "speed / the floor's", "speed / real time")
    row("the floor", "", *against(floor, floor))
    for key, values in results.items():
        row(*key, *against(floor, values))


def _listen(receiver: Any, codes: torch.Tensor, band: Band, blocks: list[torch.Tensor]) -> None:
    list(Listener(receiver, codes, band).packets(blocks))
