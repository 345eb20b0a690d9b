"""`unfold simulate`."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unfold.api.sending import send
from unfold.commands.parsing import Command
from unfold.errors import InputError, require_count, warn
from unfold.io.arrays import MAX_MAT_BYTES, MAX_VALUES, require_size, require_suffix, write_arrays
from unfold.io.captures.capture import SUFFIXES, codes_beside, scenario_notes, write_capture
from unfold.io.captures.shapes import MAX_CODE_VALUES, burst_shape
from unfold.io.captures.written import is_recording_of, is_same_codebook, is_simulation, recording_output
from unfold.io.files import atomic, output
from unfold.io.limits import most_senders, require_memory_for_bursts, require_memory_for_traffic
from unfold.io.own_link import own_files, scrambler_for, settings_of_codes, simulator_for, warn_of_idle
from unfold.io.progress import progress
from unfold.io.recordings import sigmf
from unfold.io.recordings.datatypes import Datatype
from unfold.io.recordings.recorder import write_recording
from unfold.io.truth import burst_truth, truth_arrays
from unfold.link.bursts import Simulator
from unfold.link.message.format import MessageFormat
from unfold.link.message.traffic import MessageTraffic
from unfold.link.payload import payload_of
from unfold.link.scenario import Scenario
from unfold.link.tasks import PLAIN_SEED, TASK_SEED, TASKS, Task, task_named
from unfold.link.traffic import Traffic
from unfold.listening.messages.driver import format_notes

SPOT_KEYS = ("spot_radius_km", "altitude_km", "carrier_hz")
PLAIN = Task({}, bursts=8)


def run(arguments: list[str]) -> None:
    command = Command("simulate", "Simulate aligned bursts, or packets or messages at random times, with the truth.")
    add = command.add
    add("--out", str, "The output: a .npz, .mat or .sigmf-meta file.", required=True)
    add("--overwrite", bool, "Also replace files that this command did not write, and another codebook.", False)
    add("--task", str | None, f"Write the test bursts of a task, which `fit` refuses: {', '.join(TASKS)}.")
    add("--bursts", int | None, "The number of bursts. If not set, it is 8, or the task's.")
    add("--seed", int | None, "The seed of the codebook and the bursts: 1, or 0 for a task. Only 0 gives test bursts.")
    add("--samples", bool, "Write raw samples instead of the demodulated signal y.", False)
    add("--seconds", float | None, "Write a SigMF recording of this length in seconds, instead of bursts.")
    add("--packets_per_second", float, "With --seconds: the mean number of packets per second.", 40.0)
    add("--messages", bool, "With --seconds: simulate messages instead of packets.", False)
    add("--messages_per_second", float, "With --messages: the mean number of them per second.", 8.0)
    add("--moving", bool, "With --messages and --scenario.elevation_deg: move the satellite along its orbit.", False)
    add("--datatype", str, "The complex sample format of a recording, such as cf32, ci16 or ci8.", "cf32")
    command.take(send, "rate_hz", "offset_hz")
    args = command.parse(arguments, "format", "scenario")
    given, format = args.scenario, MessageFormat(**args.format)
    out, task = Path(args.out), task_named(args.task) if args.task else PLAIN
    seed = (TASK_SEED if args.task else PLAIN_SEED) if args.seed is None else args.seed
    require_count("seed", seed, 0)
    keys = {**task.keys, **settings_of_codes(given | {"elevation_deg": None}), **given}  # the spot is checked below
    scenario = format.link(**keys) if args.messages else Scenario(**keys)
    # A spot that is too wide for the prefix is not in the scenario, but `MessageTraffic` still uses it.
    used = SPOT_KEYS if keys.get("elevation_deg") is not None else ()
    warn_of_idle([scenario], {key: value for key, value in given.items() if key not in used})
    cure = "at these sizes, --scenario.devices can be at most {most}. Lower --scenario.frames to allow more devices"
    require_size("codes", (scenario.devices, *burst_shape("y", scenario.frames, scenario)[:3]), MAX_CODE_VALUES, cure)
    is_recording = require_suffix(out, SUFFIXES if args.seconds is None else sigmf.SUFFIXES) in sigmf.SUFFIXES
    Datatype.named(args.datatype)  # refused before the work
    if not is_recording:
        command.refuse(["datatype"], "applies to SigMF recordings only")
    if not args.messages:
        command.refuse(("format", "messages_per_second", "moving"), "needs --messages")
        scenario.warn_if_ambiguous()
    if args.seconds is None:
        command.refuse(("packets_per_second", "rate_hz", "offset_hz", "messages"), "needs --seconds")
    elif args.bursts is not None:
        raise InputError("give --bursts or --seconds, not both")

    claim = partial(output, inputs=own_files(scenario), overwrite=args.overwrite)
    with ExitStack() as claims:
        claims.enter_context(
            recording_output("simulate", out, args.overwrite) if is_recording else claim(out, ours=is_simulation)
        )
        if args.seconds is not None:
            truth = out.with_suffix(".truth.csv")
            claims.enter_context(claim(truth, ours=lambda _: is_recording_of("simulate", out)))
        band = args.rate_hz, args.offset_hz, seed
        if args.messages:
            # Either flag gives the load, since messages are this recording's packets.
            load = command.given.get("packets_per_second", args.messages_per_second)
            spot = {"moving": args.moving, "elevation_deg": keys.get("elevation_deg")}
            messages = MessageTraffic(scenario, format, args.seconds, load, *band, simulator_for=simulator_for, **spot)
            require_memory_for_traffic(messages, "--messages_per_second")
            _record(out, messages, args.datatype, format_notes(format) | scenario_notes(scenario))
            count = _write_truth(truth, ["message"], ([one.time_s, one.payload] for one in messages.packets()))
            print(f"Wrote {count} messages in {args.seconds:g} s to {out}, and the truth to {truth}")
            return

        simulator, scrambler = simulator_for(scenario, seed), scrambler_for(scenario, seed)
        book = {"codes": simulator.codes.numpy(), "alphabet": np.array(scenario.levels), "scrambler": scrambler.numpy()}
        if codes := codes_beside(out) if is_recording else None:
            claims.enter_context(claim(codes, ours=partial(is_same_codebook, book)))
        if args.seconds is None:
            count = task.bursts if args.bursts is None else args.bursts
            arrays = _draw(simulator, count, args.samples or is_recording, out)
            mark = {"test_bursts": 1} if seed == TASK_SEED else {}
            write_capture(out, book | arrays, scenario, args.datatype, **mark)
            beside = f", and their codes to {codes}" if codes else ""
            print(f"Wrote {count} {'test ' if mark else ''}bursts to {out}{beside}")
            return

        traffic = Traffic(scenario, args.seconds, args.packets_per_second, *band, simulator_for=lambda *_: simulator)
        require_memory_for_traffic(traffic, "--packets_per_second")
        _record(out, traffic, args.datatype, scenario_notes(scenario))
        write_arrays(codes_beside(out), book | scenario_notes(scenario))
        rows = (
            [one.time_s, one.device, payload_of(one.sent.symbols[0], scenario, scrambler, one.device)]
            for one in traffic.packets()
        )
        count = _write_truth(truth, ["device", "payload"], rows)
        print(f"Wrote {count} packets in {args.seconds:g} s to {out}, their codes to {codes}, and the truth to {truth}")


def _record(out: Path, traffic: Traffic, datatype: str, notes: dict[str, Any]) -> None:
    if traffic.band.oversampling > 1 and traffic.band.aliasing:
        warn(traffic.band.aliasing)
    scale = 1.0 if Datatype.named(datatype).part.kind == "f" else traffic.peak()
    notes = notes | {"offset_hz": traffic.band.offset_hz, "written_by": "simulate"}
    write_recording(out, _with_progress(traffic), traffic.band.rate_hz, datatype, notes, full_scale=scale)


def _with_progress(traffic: Traffic) -> Iterator[np.ndarray]:
    with progress(traffic.length, "samples") as done:
        for block in traffic.blocks():
            yield block
            done.update(len(block))


def _write_truth(path: Path, columns: list[str], rows: Iterable[Sequence[Any]]) -> int:
    """Each row begins with its time. Returns their count."""
    count = 0
    with atomic(path) as partial_path, partial_path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time_s", *columns])
        for time_s, *cells in rows:
            writer.writerow([f"{time_s:.7f}", *cells])
            count += 1
    return count


def _draw(simulator: Simulator, count: int, raw: bool, out: Path) -> dict[str, np.ndarray]:
    require_count("bursts", count)
    scenario, name = simulator.scenario, "samples" if raw else "y"
    is_on_taps = not (scenario.physical_paths or scenario.channel)  # a fractional delay reaches every tap
    taps = most_senders(scenario) * (len(scenario.path_offsets) if is_on_taps else scenario.delay_bins)
    shapes = {
        name: burst_shape(name, scenario.frames, scenario),
        "true_response": (taps, scenario.delay_bins, scenario.doppler_bins),
        "true_symbols": (scenario.devices, scenario.delay_bins),
        "true_signature": (scenario.devices, scenario.antennas),
    }
    largest = max(shapes, key=lambda key: np.prod(shapes[key]))
    limit = MAX_MAT_BYTES // 8 if out.suffix.lower() == ".mat" else MAX_VALUES
    cure = "write at most --bursts={most} to a file, each with a --seed of its own"
    require_size(largest, (count, *shapes[largest]), limit, cure)
    require_memory_for_bursts(scenario, count, raw, taps)

    signal, channels = np.empty((count, *shapes[name]), np.complex64), []
    symbols = np.empty((count, *shapes["true_symbols"]), np.int64)
    with progress(count, "bursts") as done:
        for index in range(count):
            burst, _, truth = simulator.sampled(index) if raw else simulator.burst(index)
            signal[index], symbols[index] = burst[0].numpy(), truth.symbols[0].numpy()
            channels.append(burst_truth(truth, simulator.transmission(index)))
            done.update()
    return {name: signal, "true_active": symbols[..., 0] >= 0, "true_symbols": symbols} | truth_arrays(channels)
