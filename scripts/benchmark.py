"""Speed and memory on the paper's scenario, as ratios within one run. Prints Markdown.

    python scripts/benchmark.py [speed] [stages] [training] [scaling] [memory]

Timings take turns, round after round, so that a busy machine slows all of them alike.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from unfold.api import detect
from unfold.baselines.paper import MrfMpGamp
from unfold.core.losses import total
from unfold.io.checkpoint import load_receiver
from unfold.io.export import export
from unfold.link.bursts import Bursts, Simulator, stack
from unfold.link.scenario import Scenario
from unfold.models import ModelSpec
from unfold.runtime import keep_freed_memory
from unfold.unrolled.config import NetworkConfig

MODELS = ("unrolled", "refined")
BATCHES = (1, 4, 8, 16)
SIZES = {"U = 40, Q = 8": Scenario(), "U = 400": Scenario(devices=400), "Q = 80": Scenario(frames=80)}
Job = tuple[Callable[[], Any], int]  # what to time, and the bursts that it covers


def timings(jobs: Mapping[Any, Job], rounds: int, warm_up: int = 1) -> dict[Any, list[float]]:
    """Milliseconds per burst."""
    results = defaultdict(list)
    for number in range(-warm_up, rounds):
        for name, (job, bursts) in jobs.items():
            start = time.perf_counter()
            job()
            if number >= 0:
                results[name].append(1e3 * (time.perf_counter() - start) / bursts)
    return results


def spread(values: list[float]) -> str:
    return f"{statistics.median(values):.1f} ({min(values):.1f} to {max(values):.1f})"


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


def scripted(model: str) -> Callable[[Bursts, int], None]:
    with tempfile.TemporaryDirectory() as folder:
        export(*load_receiver(model), Path(folder) / "model.pt")
        module = torch.jit.load(Path(folder) / "model.pt")

    @torch.inference_mode()
    def run(bursts: Bursts, batch: int) -> None:
        for y in torch.view_as_real(bursts.y).split(batch):
            module(y, torch.view_as_real(bursts.codes))

    return run


def eager(model: str) -> Callable[[Bursts, int | None], Any]:
    receiver = load_receiver(model)[0]
    return lambda bursts, batch: detect(bursts.y, bursts.codes, receiver, batch)


def four_active(scenario: Scenario, count: int) -> Bursts:
    simulator, active = Simulator(scenario), torch.arange(scenario.devices) < 4
    return stack([simulator.burst(i, sent=simulator.transmission(i)._replace(active=active)) for i in range(count)])


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def decoding_memory(model: str, form: str, scenario: Scenario, batch: int | None, count: int) -> float:
    """What decoding adds to a fresh process's peak, beyond its input and output."""
    runner: Any = scripted(model) if form == "TorchScript" else eager(model)
    bursts = four_active(scenario, min(count, 4))
    bursts = bursts._replace(y=bursts.y.repeat(max(count // 4, 1), 1, 1, 1, 1))
    runner(four_active(replace(scenario, devices=4, frames=1), 1), 1)  # libraries set themselves up on first use
    before = peak_mb()
    result = runner(bursts, batch)
    outputs = (*result[:6], *(result.paths or ())) if result else ()
    return peak_mb() - before - sum(part.nbytes for part in outputs) / 2**20


def deep_training_memory() -> float:
    receiver = ModelSpec(network=NetworkConfig(layers=150, checkpointing=True)).build()
    total(receiver.losses(*Simulator(Scenario()).bursts(range(2)))).backward()
    return peak_mb()


def in_new_process(function: Callable[..., float], *arguments: Any) -> float:
    with multiprocessing.get_context("forkserver").Pool(1, keep_freed_memory) as pool:
        result = pool.apply(function, arguments)
        pool.close()
        pool.join()
    return result


def speed(rounds: int) -> None:
    simulator = Simulator(Scenario())
    bursts, paper = simulator.bursts(range(16)), MrfMpGamp(simulator.scenario).requires_grad_(False)
    forms = {
        (model, form): build(model) for model in MODELS for form, build in (("eager", eager), ("TorchScript", scripted))
    }
    jobs: dict[Any, Job] = {"floor": floor_job()}
    for key, runner in forms.items():
        trial = timings({batch: (partial(runner, bursts, batch), 16) for batch in BATCHES[1:]}, 1)
        for batch in (1, min(trial, key=lambda batch: trial[batch])):
            jobs[*key, batch] = partial(runner, bursts, batch), 16
    results = timings(jobs, rounds)
    floor = statistics.median(results["floor"])
    slow = [timings({0: (partial(paper, y[None], bursts.codes), 1)}, 1, warm_up=0)[0][0] for y in bursts.y[:3]]
    print("| receiver | form | batch | ms per burst | times faster than the floor | peak MB |\n" + "|---" * 6 + "|")
    print(f"| the floor | | | {spread(results.pop('floor'))} | 1 | |")
    print(f"| mrf-mp-gamp | eager | 1 | {spread(slow)} | {floor / statistics.median(slow):.2f} | |")
    for (model, form, batch), values in results.items():
        memory = in_new_process(decoding_memory, model, form, Scenario(), batch, batch)
        print(
            f"| {model} | {form} | {batch} | {spread(values)} "
            f"| {floor / statistics.median(values):.0f} | {memory:.0f} |"
        )


def stage_times(model: str, bursts: Bursts, batch: int | None, rounds: int) -> dict[str, float]:
    """Median milliseconds per burst in each stage, and in all."""
    receiver, spent = load_receiver(model)[0], defaultdict[str, float](float)

    def clock(owner: Any, method: str, stage: str) -> None:
        inner = getattr(owner, method)

        def timed(*arguments: Any) -> Any:
            start, result = time.perf_counter(), inner(*arguments)
            spent[stage] += time.perf_counter() - start
            return result

        setattr(owner, method, timed)

    core: Any = getattr(receiver, "network", receiver)
    for method in ("code_table", "strongest_beams", "scan", "measure"):
        clock(core.acquisition, method, "acquisition")
    for layer in core.layers:
        clock(layer, "forward", "layers")
    clock(receiver, "detect", "decisions")
    rows = []
    for _ in range(rounds + 1):
        spent.clear()
        start = time.perf_counter()
        detect(bursts.y, bursts.codes, receiver, batch)
        elapsed = time.perf_counter() - start
        rows.append({**spent, "other": elapsed - sum(spent.values()), "all": elapsed})
    return {name: 1e3 * statistics.median(row[name] for row in rows[1:]) / len(bursts.y) for name in rows[0]}


def stages(rounds: int) -> None:
    bursts = Simulator(Scenario()).bursts(range(16))
    print("| ms per burst | batch | acquisition | layers | head and decisions | other | all |\n" + "|---" * 7 + "|")
    for model in MODELS:
        for batch in (1, 8):
            print(
                f"| {model} | {batch} | "
                + " | ".join(f"{ms:.1f}" for ms in stage_times(model, bursts, batch, rounds).values())
                + " |"
            )


def training(rounds: int) -> None:
    simulator = Simulator(Scenario())
    print(
        "| ms per burst | batch | drawing | forward pass | training step | step / forward | drawing / step |\n"
        + "|---" * 7
        + "|"
    )
    for model, batch in (("unrolled", 2), ("refined", 8), ("whole", 1)):
        frozen, receiver = load_receiver(model)[0], load_receiver(model)[0].train().requires_grad_()
        draw_batch = (
            partial(simulator.sampled, 0) if receiver.reads == "samples" else partial(simulator.bursts, range(batch))
        )
        optimiser, bursts = torch.optim.Adam(receiver.parameters(), 1e-4), draw_batch()

        def step(receiver: Any = receiver, optimiser: Any = optimiser, bursts: Any = bursts) -> None:
            optimiser.zero_grad()
            total(receiver.losses(*bursts)).backward()
            optimiser.step()

        work: list[Callable[[], Any]] = [
            draw_batch,
            partial(frozen, *bursts[:2]),
            step,
        ]
        results = timings({index: (job, batch) for index, job in enumerate(work)}, 2 * rounds, warm_up=3)
        draw, forward, whole = map(statistics.median, results.values())
        print(
            f"| {model} | {batch} | {' | '.join(map(spread, results.values()))} "
            f"| {whole / forward:.1f} | {draw / whole:.3f} |"
        )


def scaling(rounds: int) -> None:
    print(
        "| four active | size | acquisition, ms | the rest, ms | time ratio | peak MB | memory ratio |\n"
        + "|---" * 7
        + "|"
    )
    for model in MODELS:
        base = None
        for name, scenario in SIZES.items():
            times = stage_times(model, four_active(scenario, 4), 1, rounds)
            memory = in_new_process(decoding_memory, model, "eager", scenario, 1, 1)
            base = base or (times["all"], memory)
            print(
                f"| {model} | {name} | {times['acquisition']:.1f} | {times['all'] - times['acquisition']:.1f} "
                f"| {times['all'] / base[0]:.1f} | {memory:.0f} | {memory / base[1]:.1f} |"
            )


def memory(_: int) -> None:
    print("| case | peak MB |\n|---|---|")
    for count in (200, 2000):
        extra = in_new_process(decoding_memory, "refined", "eager", Scenario(), None, count)
        print(f"| `detect` on {count} bursts, beyond its input and output | {extra:.0f} |")
    print(f"| a training step of 150 checkpointed layers, whole process | {in_new_process(deep_training_memory):.0f} |")


def main() -> None:
    parts = {part.__name__: part for part in (speed, stages, training, scaling, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", ".*torch.jit.* is deprecated")
    keep_freed_memory()
    in_new_process(peak_mb)  # starts the fork server while this process is still small
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads. Medians, with the range over the rounds.")
    for name in args.parts:
        print()
        parts[name](args.rounds)


if __name__ == "__main__":
    main()
