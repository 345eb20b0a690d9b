"""`unfold simulate`."""

import csv
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from unfold.commands.parsing import (
    add_band_arguments,
    add_format_arguments,
    add_switch,
    given_scenario,
    message_format,
    new_parser,
    parse,
    refuse_given,
    warn_of_idle_scenario,
)
from unfold.commands.progress import progress_bar
from unfold.errors import InputError, require_count, warn
from unfold.io.arrays import require_size, require_suffix, write_arrays
from unfold.io.captures.capture import SUFFIXES, codes_beside, scenario_notes, write_capture
from unfold.io.captures.shapes import MAX_CODE_VALUES
from unfold.io.files import atomic, require_writable
from unfold.io.own_link import own_files, settings_of_codes, simulator_for
from unfold.io.recordings import recording
from unfold.io.recordings.datatypes import Datatype
from unfold.io.recordings.recorder import write_recording
from unfold.io.truth import burst_truth, truth_arrays
from unfold.link.bursts import SampledBursts, Simulator
from unfold.link.direct import is_exact
from unfold.link.message.traffic import MessageTraffic
from unfold.link.modem import propagate
from unfold.link.scenario import Scenario
from unfold.link.traffic import Traffic
from unfold.listening.messages.driver import format_notes

SPOT_KEYS = ("spot_radius_km", "altitude_km", "carrier_hz")
BYTES_PER_SAMPLE = 10  # of a signal in the air: 8, and the gaps that were measured between such arrays


def run(arguments: list[str]) -> None:
    parser = new_parser(
        "simulate",
        "Simulate aligned bursts, or a recording with packets or messages at random times. The ground truth is saved "
        "too.",
    )
    parser.add_argument("--out", type=str, required=True, help="The output: a .npz, .mat or .sigmf-meta file.")
    parser.add_argument("--bursts", type=int, default=8, help="The number of bursts.")
    parser.add_argument("--seed", type=int, default=0, help="The random seed of the codebook and the bursts.")
    add_switch(parser, "--samples", "Write raw samples instead of the demodulated signal y.")
    parser.add_argument(
        "--seconds", type=float | None, help="Write a SigMF recording of this length in seconds, instead of bursts."
    )
    parser.add_argument(
        "--packets_per_second", type=float, default=40.0, help="With --seconds: the mean number of packets per second."
    )
    add_switch(parser, "--messages", "With --seconds: simulate messages instead of packets.")
    parser.add_argument(
        "--messages_per_second",
        type=float,
        default=8.0,
        help="With --messages: the mean number of messages per second.",
    )
    add_switch(
        parser,
        "--moving",
        "With --messages and --scenario.elevation_deg: move the satellite along its orbit during the recording.",
    )
    add_format_arguments(parser)
    add_band_arguments(parser)
    parser.add_class_arguments(Scenario, "scenario")
    args = parse(parser, arguments)
    require_count("bursts", args.bursts)
    require_count("seed", args.seed, 0)
    given = given_scenario(parser, arguments)
    out, datatype, format = Path(args.out), Datatype.named(args.datatype), message_format(args)
    keys = settings_of_codes(given | {"elevation_deg": None}) | given  # the spot is checked below
    scenario = format.link(**keys) if args.messages else Scenario(**keys)
    # A spot that is too wide for the prefix is not in the scenario, but `MessageTraffic` still uses it.
    used = SPOT_KEYS if keys.get("elevation_deg") is not None else ()
    warn_of_idle_scenario(scenario, {key: value for key, value in given.items() if key not in used})
    cure = "at these sizes, --scenario.devices can be at most {most}. Lower --scenario.frames to allow more devices"
    require_size(
        "codes", (scenario.devices, scenario.frames, scenario.doppler_bins, scenario.delay_bins), MAX_CODE_VALUES, cure
    )
    is_recording = require_suffix(out, SUFFIXES if args.seconds is None else recording.SUFFIXES) in recording.SUFFIXES
    if args.datatype != "cf32" and not is_recording:
        raise InputError(f"{out}: --datatype applies to SigMF recordings only")
    for path in (out, codes_beside(out)) if is_recording else (out,):
        require_writable(path, own_files(scenario))

    if not args.messages:
        refuse_given(parser, args, ("format", "messages_per_second", "moving"), "needs --messages")
    if args.seconds is not None:
        if args.bursts != parser.get_default("bursts"):
            raise InputError("give --bursts or --seconds, not both")
        band = args.rate_hz, args.offset_hz, args.seed
        if args.messages:
            # Either flag gives the load, since messages are this recording's packets.
            as_packets = "packets_per_second" in parse(parser, arguments, defaults=False)
            load = args.packets_per_second if as_packets else args.messages_per_second
            messages = MessageTraffic(
                scenario,
                format,
                args.seconds,
                load,
                *band,
                simulator_for=simulator_for,
                moving=args.moving,
                elevation_deg=args.scenario.elevation_deg,
            )
            _record_messages(out, messages, scenario, datatype)
        else:
            _record_packets(
                out,
                Traffic(scenario, args.seconds, args.packets_per_second, *band, simulator_for=simulator_for),
                datatype,
            )
        return
    refuse_given(parser, args, ("packets_per_second", "rate_hz", "offset_hz", "messages"), "needs --seconds")
    write_capture(out, _draw(scenario, args.bursts, args.seed, args.samples or is_recording), scenario, args.datatype)
    print(
        f"Wrote {args.bursts} bursts to {out}" + (f", and their codes to {codes_beside(out)}" if is_recording else "")
    )


def _record_packets(out: Path, traffic: Traffic, datatype: Datatype) -> None:
    rows = ([f"{one.time_s:.7f}", one.device, one.payload] for one in traffic.packets())
    truth, count = _record(out, traffic, traffic.scenario, datatype, ["time_s", "device", "payload"], rows)
    arrays = {"codes": traffic.codes.numpy(), "alphabet": np.array(traffic.scenario.levels)}
    write_arrays(codes := codes_beside(out), arrays | scenario_notes(traffic.scenario))
    print(
        f"Wrote {count} packets in {traffic.seconds:g} s to {out}, their codes to {codes}, and what was sent to {truth}"
    )


def _record_messages(out: Path, traffic: MessageTraffic, scenario: Scenario, datatype: Datatype) -> None:
    rows = ([f"{one.time_s:.7f}", one.payload] for one in traffic.packets())
    truth, count = _record(
        out, traffic, scenario, datatype, ["time_s", "message"], rows, **format_notes(traffic.format)
    )
    print(f"Wrote {count} messages in {traffic.seconds:g} s to {out}, and what was sent to {truth}")


def _record(
    out: Path,
    traffic: Traffic,
    scenario: Scenario,
    datatype: Datatype,
    columns: list[str],
    rows: Iterator[Sequence[object]],
    **notes: Any,
) -> tuple[Path, int]:
    """Write the samples, and beside them what was sent. Returns that file, and its count of rows."""
    truth, count = out.with_suffix(".truth.csv"), 0
    require_writable(truth)
    _require_memory(traffic)
    if traffic.band.oversampling > 1 and traffic.band.aliasing:
        warn(traffic.band.aliasing)
    scale = 1.0 if datatype.part.kind == "f" else traffic.peak()
    notes |= scenario_notes(scenario) | {"offset_hz": traffic.band.offset_hz}
    write_recording(out, _with_progress(traffic), traffic.band.rate_hz, datatype.name, notes, full_scale=scale)
    with atomic(truth) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        for row in rows:
            writer.writerow(row)
            count += 1
    return truth, count


def _require_memory(traffic: Traffic) -> None:
    """Every signal in the air is in memory."""
    signals, memory = traffic.senders + traffic.scenario.strangers, math.inf
    with suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(ValueError, OSError):  # a container's limit
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if (needed := signals * traffic.packet_s * traffic.band.rate_hz * BYTES_PER_SAMPLE) > memory:
        load = "messages" if isinstance(traffic, MessageTraffic) else "packets"
        raise InputError(
            f"{signals:.0f} signals would be in the air at once. They need {needed / 1e9:.3g} GB of memory, but there "
            f"is {memory / 1e9:.3g} GB: lower --{load}_per_second or --rate_hz"
        )


def _with_progress(traffic: Traffic) -> Iterator[np.ndarray]:
    with progress_bar(traffic.length, "sample") as bar:
        for block in traffic.blocks():
            yield block
            bar.update(len(block))


def _sampled(simulator: Simulator, index: int) -> SampledBursts:
    scenario = simulator.scenario
    if (
        not is_exact(scenario)
        or scenario.spot
        or scenario.fixed_noise_variance is not None
        or scenario != scenario.without_own_files()
    ):
        return simulator.sampled(index)
    # On the paper's links a seed's samples are fixed for good, with noise that is not that of its y.
    _, codes, truth = simulator.burst(index)
    clean = propagate(scenario, codes, simulator.transmission(index))
    return SampledBursts(simulator.add_noise(clean, float(truth.noise_variance), index), codes, truth)


def _draw(scenario: Scenario, count: int, seed: int, raw: bool) -> dict[str, np.ndarray]:
    name, grid = "samples" if raw else "y", (scenario.frames, scenario.doppler_bins, scenario.delay_bins)
    shape = (count, *((grid[0] * grid[1] * scenario.symbol_samples,) if raw else grid), scenario.antennas)
    require_size(name, shape, cure="write at most --bursts={most} to a file, each with a --seed of its own")
    simulator, signal = simulator_for(scenario, seed), np.empty(shape, np.complex64)
    symbols, channels = np.empty((count, scenario.devices, scenario.delay_bins), np.int64), []
    with progress_bar(count, "burst") as bar:
        for index in range(count):
            y, _, truth = _sampled(simulator, index) if raw else simulator.burst(index)
            signal[index], symbols[index] = y[0].numpy(), truth.symbols[0].numpy()
            channels.append(burst_truth(truth, simulator.transmission(index)))
            bar.update()
    return {
        name: signal,
        "codes": simulator.codes.numpy(),
        "alphabet": np.array(scenario.levels),
        "true_active": symbols[..., 0] >= 0,
        "true_symbols": symbols,
    } | truth_arrays(channels)
