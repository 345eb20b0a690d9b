"""The receivers of the real link, against the ones that they replace, on the same bursts."""

import statistics
import time
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from bench.measure import header, in_new_process, peak_mb, row, timings
from unfold import detect, load_model
from unfold.link.bursts import Simulator
from unfold.link.scenario import Scenario
from unfold.link.tasks import TASKS

PAIRS = [  # a receiver, its reference, a task and a count of bursts
    ("attention-spot", "attention", "spot", 16),
    ("attention@samples", "whole", "set3", 8),
    ("soft-ic", "whole", "set3", 8),
    ("soft-ic", "whole", "set3-crowded", 4),
]
CROWDS = [(40, 100), (80, 200), (160, 200)]  # the devices that send, and those that could
CROWD_BURSTS = 4  # the layers stop early, so one burst's time says little


def real_link(rounds: int) -> None:
    """CPU time on one thread. The ratio is taken within each round."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    header("receiver", "task", "ms per burst", "reference", "time over the reference's", "peak MB")
    for name, reference, task, count in PAIRS:
        scenario = TASKS[task].scenario
        signal, codes = _bursts(name, scenario, count)
        jobs = {one: (partial(_decoder(one, scenario), signal, codes), count) for one in (name, reference)}
        times = timings(jobs, rounds, clock=time.process_time)
        ratios = [a / b for a, b in zip(times[name], times[reference], strict=True)]
        ratio = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        peak = in_new_process(_memory, name, scenario, signal[:1].numpy(), codes.numpy())
        row(f"`{name}`", f"`{task}`", round(statistics.median(times[name])), f"`{reference}`", ratio, round(peak))

    print()
    header("`soft-ic`", "senders x devices", "time", "peak MB")
    links = {crowd: replace(TASKS["set3"].scenario, devices=crowd[1]) for crowd in CROWDS}
    bursts = {crowd: _bursts("soft-ic", link, CROWD_BURSTS, crowd[0]) for crowd, link in links.items()}
    crowded = {crowd: (partial(_decoder("soft-ic", links[crowd]), *bursts[crowd]), CROWD_BURSTS) for crowd in CROWDS}
    times = timings(crowded, min(rounds, 2), warm_up=0, clock=time.process_time)
    for senders, devices in CROWDS:
        crowd, least = (senders, devices), CROWDS[0]
        signal, codes = bursts[crowd]
        peak = in_new_process(_memory, "soft-ic", links[crowd], signal[:1].numpy(), codes.numpy())
        growth = senders * devices / (least[0] * least[1]), min(times[crowd]) / min(times[least])
        row(f"{senders} of {devices} send", *growth, round(peak))
    torch.set_num_threads(threads)


def _bursts(name: str, scenario: Scenario, count: int, senders: int = 0) -> tuple[Tensor, Tensor]:
    simulator, signals = Simulator(scenario), []
    draw = simulator.sampled if load_model(name).reads == "samples" else simulator.burst
    for index in range(count):
        sent = simulator.transmission(index)
        sent = sent._replace(active=torch.arange(scenario.devices) < senders) if senders else sent
        signals.append(draw(index, sent=sent)[0])
    return torch.cat(signals), simulator.codes


def _decoder(name: str, scenario: Scenario) -> partial:
    return partial(detect, model=load_model(name, **vars(scenario)), check=False)


def _memory(name: str, scenario: Scenario, *arrays: object) -> float:
    """What decoding one burst adds to a fresh process's peak."""
    decode = _decoder(name, scenario)
    decode(*_bursts(name, replace(scenario, devices=2, frames=3), 1))  # libraries set themselves up on first use
    before = peak_mb()
    decode(*arrays)
    return peak_mb() - before
