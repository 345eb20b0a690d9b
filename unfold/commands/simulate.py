"""`unfold simulate`."""

from pathlib import Path
from typing import Literal

import numpy as np
from tqdm import trange

from unfold.commands.parsing import new_parser, parse
from unfold.errors import InputError, require_count
from unfold.io import recording
from unfold.io.arrays import require_size, require_suffix
from unfold.io.capture import SUFFIXES, codes_beside, write_capture
from unfold.io.shapes import MAX_CODE_VALUES
from unfold.link.bursts import SampledBursts, Simulator
from unfold.link.direct import is_exact
from unfold.link.modem import propagate
from unfold.link.scenario import Scenario


def run(arguments: list[str]) -> None:
    parser = new_parser(
        "simulate", "Write a capture of random bursts, with what was sent as true_active and true_symbols."
    )
    parser.add_argument("--out", type=str, required=True, help="A .npz, .mat or .sigmf-meta file.")
    parser.add_argument("--bursts", type=int, default=8, help="How many bursts.")
    parser.add_argument("--seed", type=int, default=0, help="Chooses the codebook and the bursts.")
    parser.add_argument("--samples", type=bool, nargs="?", const=True, default=False, help="Write raw samples, not y.")
    parser.add_argument("--datatype", type=Literal["cf32", "ci16"], default="cf32", help="Of a SigMF recording.")
    parser.add_class_arguments(Scenario, "scenario")
    args = parse(parser, arguments)
    require_count("bursts", args.bursts)
    require_count("seed", args.seed, 0)
    out, scenario = Path(args.out), Scenario(**args.scenario.as_dict())
    is_recording = require_suffix(out, SUFFIXES) in recording.SUFFIXES
    if args.datatype != "cf32" and not is_recording:
        raise InputError(f"{out}: --datatype applies to SigMF recordings only")

    write_capture(out, _draw(scenario, args.bursts, args.seed, args.samples or is_recording), scenario, args.datatype)
    print(
        f"Wrote {args.bursts} bursts to {out}" + (f", and their codes to {codes_beside(out)}" if is_recording else "")
    )


def _sampled(simulator: Simulator, index: int) -> SampledBursts:
    scenario = simulator.scenario
    if not is_exact(scenario) or scenario.spot or scenario.ebn0_db is not None:
        return simulator.sampled(index)
    # On the paper's links a seed's samples are fixed for good, with noise that is not that of its y.
    _, codes, truth = simulator.burst(index)
    clean = propagate(scenario, codes, simulator.transmission(index))
    return SampledBursts(simulator.add_noise(clean, float(truth.noise_variance), index), codes, truth)


def _draw(scenario: Scenario, count: int, seed: int, raw: bool) -> dict[str, np.ndarray]:
    name, grid = "samples" if raw else "y", (scenario.frames, scenario.doppler_bins, scenario.delay_bins)
    shape = (count, *((grid[0] * grid[1] * scenario.symbol_samples,) if raw else grid), scenario.antennas)
    require_size(name, shape)
    require_size("codes", (scenario.devices, *grid), MAX_CODE_VALUES)
    simulator, signal = Simulator(scenario, seed), np.empty(shape, np.complex64)
    symbols = np.empty((count, scenario.devices, scenario.delay_bins), np.int64)
    for index in trange(count, unit="burst", delay=2, leave=False):
        y, _, truth = _sampled(simulator, index) if raw else simulator.burst(index)
        signal[index], symbols[index] = y[0].numpy(), truth.symbols[0].numpy()
    return {
        name: signal,
        "codes": simulator.codes.numpy(),
        "alphabet": np.array(scenario.levels),
        "true_active": symbols[..., 0] >= 0,
        "true_symbols": symbols,
    }
