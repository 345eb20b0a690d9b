"""`unfold detect`."""

from contextlib import ExitStack
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from jsonargparse import Namespace
from tabulate import tabulate

from unfold.api.bursts import detect
from unfold.api.models import load_model
from unfold.commands.parsing import Command, plot_path
from unfold.compile.accelerator import device_for
from unfold.detecting.decoding import DEFAULT_MODELS, MAX_RESULT_BYTES, decode
from unfold.detecting.diagnostics import Diagnostics, overload
from unfold.errors import InputError, naming, require_count, warn
from unfold.io.arrays import MAX_MAT_BYTES, WRITABLE, require_suffix
from unfold.io.captures.capture import read_capture
from unfold.io.captures.codebook import relabelling, simplest
from unfold.io.captures.corrections import Correction
from unfold.io.captures.written import is_plot, is_result, write_result
from unfold.io.checkpoint import load_receiver, transmitter_of
from unfold.io.files import output, require_writable
from unfold.io.recordings.source import RawFormat
from unfold.link.scenario import Scenario
from unfold.numerics import power
from unfold.receivers.detection import Detection

TABLE_ROWS = 24
CORRECTIONS, RAW = ([field.name for field in fields(kind)] for kind in (Correction, RawFormat))


def run(arguments: list[str]) -> None:
    command = Command(
        "detect", "Find the active devices in a capture of aligned bursts, with their channels and symbols."
    )
    add = command.add
    add("capture", str, "The input: a .npz, .npy or .mat file, or a SigMF, WAV or headerless recording.")
    add("--out", str, "The output file, .npz or .mat.", required=True)
    add("--overwrite", bool, "Replace --out and --plot even if this command did not write them.", False)
    add("--codes", str | None, "A .npz, .npy or .mat file with the spreading codes. They replace the capture's.")
    add("--variable", str | None, "The name of the array to decode in the capture, such as rx or run2.samples.")
    add("--plot", str | None, "Plot one burst to this file, or else beside --out.", nargs="?", const="")
    add("--plot_burst", int, "The index of the burst to plot, from 0.", 0)
    add("--accelerator", str, "The hardware to use: cpu, gpu, auto, or one GPU such as cuda:1.", "cpu")
    command.take(detect, "model", "batch_size", "check")
    command.take(load_model, "slots", "compile", "allow_import")
    command.take(Correction, *CORRECTIONS)
    command.take(RawFormat, *RAW)
    args = command.parse(arguments, "scenario")
    require_suffix(out := Path(args.out), WRITABLE)
    picture, inputs = plot_path(args.plot, out), [Path(name) for name in (args.capture, args.codes) if name]
    with ExitStack() as claims:
        for path, ours in ((out, is_result), (picture, is_plot)):
            if path is not None:
                claims.enter_context(output(path, inputs=inputs, overwrite=args.overwrite, ours=ours))
        _detect(args, Correction(**command.values(*CORRECTIONS)), RawFormat(**command.values(*RAW)), out, picture)


def _detect(args: Namespace, correction: Correction, raw: RawFormat, out: Path, picture: Path | None) -> None:
    source, device = Path(args.capture), device_for(args.accelerator)
    load = partial(load_receiver, allow_import=args.allow_import)
    chosen = load(args.model)[0] if args.model else None
    capture = read_capture(
        source,
        Path(args.codes) if args.codes else None,
        chosen.scenario if chosen else Scenario(),
        args.scenario,
        correction=correction,
        variable=args.variable,
        prefer=chosen.reads if chosen else "samples",
        raw=raw,
        default_codes=transmitter_of(chosen).codes if chosen else None,
    )
    name, signal, codes, scenario, *_ = capture
    if capture.recording and capture.recording.description:
        print(f"Reading {source} as {capture.recording.description}")
    require_writable(out, inputs=capture.files)
    require_count("plot_burst", args.plot_burst, 0, len(signal) - 1)
    link = replace(scenario, alphabet=simplest(scenario.alphabet, scenario.pilots))
    link.warn_if_ambiguous()
    settings: dict[str, Any] = capture.settings | {"alphabet": link.alphabet}
    receiver = load(args.model or DEFAULT_MODELS[name], args.slots, **settings)[0].to(device)
    if args.compile:
        receiver.compile_kernels()
    max_bytes = MAX_MAT_BYTES if out.suffix.lower() == ".mat" else MAX_RESULT_BYTES
    with naming(source):
        detection = decode(receiver, name, signal, codes, args.batch_size, True, max_bytes)
    order = relabelling(scenario.alphabet, link.alphabet)
    result = order.of_result(detection) if order else detection

    if any(part.nbytes > max_bytes for part in result.tensors().values()):  # later bursts were fuller than the first
        spare = out.with_name(f"{out.name}.npz")
        with output(spare, inputs=capture.files, overwrite=args.overwrite, ours=is_result):
            write_result(spare, result)
        raise InputError(f"{out}: the result has grown too large for a .mat file, so it was written to {spare}")
    write_result(out, result)
    if picture is not None:
        from unfold.evaluation.plots.burst import plot_burst  # matplotlib is slow to import

        plot_burst(result, args.plot_burst, scenario, picture)
    print(table(result))
    diagnostics = Diagnostics(receiver, name, signal, codes, detection, correction)
    suppressed = diagnostics.suppressed() if args.check else ""
    found = f"{int(detection.active.sum())} devices in {len(signal)} bursts"
    written = f"{out} and {picture}" if picture else out
    print(f"{found}. {suppressed and f'Suppressed {suppressed}. '}Wrote {written}")
    if message := diagnostics.warning() if args.check else overload(detection):
        warn(f"{source}: {message}")
    if (recording := capture.recording) and recording.assumptions and not detection.active.any():
        warn(f"{source}: no device was found. It was read as {recording.description}: check --datatype and --channels")


def table(detection: Detection) -> str:
    """The first devices found, each with its gain and its strongest tap."""
    if not (found := detection.active.nonzero().tolist()):
        return "No active device."
    rows = [_row(detection, burst, device) for burst, device in found[:TABLE_ROWS]]
    lines = [tabulate(rows, "keys", "plain", stralign="right", disable_numparse=True, missingval="-")]
    if len(found) > TABLE_ROWS:
        lines.append(f"... and {len(found) - TABLE_ROWS} more")
    if "?" in lines[0]:
        lines.append("?: the path is too weak to resolve its Doppler, which may be wrong by a multiple of 1/Tsym")
    return "\n".join(lines)


def _row(detection: Detection, burst: int, device: int) -> dict[str, Any]:
    taps, bins, row = detection.taps[burst], detection.symbols.shape[-1], dict[str, Any](burst=burst, device=device)
    own = taps // bins == device
    energy = power(detection.channel[burst, own].to(torch.complex128)).sum(2).mean((1, 2))
    if energy.any():  # the receiver may estimate no channel
        row |= {"gain_db": f"{10 * energy.sum().log10():.1f}", "tap": int(taps[own][energy.argmax()] % bins)}
    if paths := detection.paths:
        slot = paths.devices[burst].tolist().index(device)
        path = burst, slot, int(paths.path_gains[burst, slot].abs().argmax())
        if paths.path_delays is not None:
            row["delay"] = f"{paths.path_delays[path]:.2f}"
        row["doppler_hz"] = f"{paths.path_doppler_hz[path]:.0f}{'' if paths.path_doppler_resolved[path] else '?'}"
        row["cos_z"], row["cos_y"] = (f"{cosine:.3f}" for cosine in paths.cosines[burst, slot].tolist())
    if detection.confidence is not None:
        row["confidence"] = f"{detection.confidence[burst, device]:.3f}"
    return row | {"symbols": " ".join(map(str, detection.symbols[burst, device].tolist()))}
