"""`unfold detect`."""

from contextlib import ExitStack
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentParser, Namespace
from tabulate import tabulate

from unfold.commands.parsing import (
    add_accelerator_argument,
    add_compile_switch,
    add_model_arguments,
    add_raw_format_arguments,
    add_switch,
    given_scenario,
    new_parser,
    out_and_plot,
    parse,
    raw_format,
)
from unfold.compile.accelerator import device_for
from unfold.detecting.decoding import DEFAULT_MODELS, MAX_RESULT_BYTES, decode
from unfold.detecting.diagnostics import Diagnostics, overload
from unfold.errors import InputError, require_count, warn
from unfold.io.arrays import MAX_MAT_BYTES, WRITABLE
from unfold.io.captures.capture import read_capture
from unfold.io.captures.codebook import relabelling, simplest
from unfold.io.captures.corrections import Correction
from unfold.io.captures.written import is_plot, is_result, write_result
from unfold.io.checkpoint import load_receiver, transmitter_of
from unfold.io.files import output, require_writable
from unfold.link.scenario import Scenario
from unfold.numerics import power
from unfold.receivers.detection import Detection

TABLE_ROWS = 24


def run(arguments: list[str]) -> None:
    parser = _parser()
    args = parse(parser, arguments)
    inputs = [Path(args.capture), Path(args.codes) if args.codes else None]
    out, picture = out_and_plot(args, WRITABLE, inputs)
    with ExitStack() as claims:
        for path, ours in ((out, is_result), (picture, is_plot)):
            if path is not None:
                claims.enter_context(output(path, overwrite=args.overwrite, ours=ours))
        _detect(args, given_scenario(parser, arguments), out, picture)


def _detect(args: Namespace, given: dict[str, Any], out: Path, picture: Path | None) -> None:
    source, device = Path(args.capture), device_for(args.accelerator)
    correction = Correction(**{field.name: args[field.name] for field in fields(Correction)})
    load = partial(load_receiver, allow_import=args.allow_import)
    chosen = load(args.model)[0] if args.model else None
    capture = read_capture(
        source,
        Path(args.codes) if args.codes else None,
        chosen.scenario if chosen else Scenario(),
        given,
        correction=correction,
        variable=args.variable,
        prefer=chosen.reads if chosen else "samples",
        raw=raw_format(args),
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
    try:
        detection = decode(receiver, name, signal, codes, args.batch_size, True, max_bytes)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    order = relabelling(scenario.alphabet, link.alphabet)
    result = order.of_result(detection) if order else detection

    write_result(out, result)
    if picture is not None:
        from unfold.evaluation.plots.burst import plot_burst  # matplotlib is slow to import

        plot_burst(result, args.plot_burst, scenario, picture)
    print(table(result))
    diagnostics = Diagnostics(receiver, name, signal, codes, detection, correction)
    suppressed = diagnostics.suppressed() if args.check else ""
    print(
        f"{int(detection.active.sum())} devices in {len(signal)} bursts. "
        + (f"Suppressed {suppressed}. " if suppressed else "")
        + f"Wrote {out}"
        + (f" and {picture}" if picture else "")
    )
    if message := diagnostics.warning() if args.check else overload(detection):
        warn(f"{source}: {message}")
    if (recording := capture.recording) and recording.assumptions and not detection.active.any():
        warn(f"{source}: no device was found. It was read as {recording.description}: check --datatype and --channels")


def _parser() -> ArgumentParser:
    parser = new_parser(
        "detect",
        "Find the active devices in a capture of aligned bursts, with their channels and symbols. If --model is not "
        "set, `soft-ic` decodes raw samples, and `soft-ic@paths` the demodulated signal y.",
    )
    add = parser.add_argument
    add("capture", type=str, help="The input: a .npz, .npy or .mat file, or a SigMF, WAV or headerless recording.")
    add("--out", type=str, required=True, help="The output file, .npz or .mat.")
    add_switch(parser, "--overwrite", "Replace --out and --plot even if this command did not write them.")
    add(
        "--codes",
        type=str | None,
        help="A .npz, .npy or .mat file with the spreading codes. It replaces the codes in the capture.",
    )
    add(
        "--variable",
        type=str | None,
        help="The name of the array to decode in the capture, such as rx or run2.samples.",
    )
    add(
        "--plot",
        type=str | None,
        nargs="?",
        const="",
        help="Plot one burst to this file. The default name is that of --out, with the suffix .png.",
    )
    add("--plot_burst", type=int, default=0, help="The index of the burst to plot, from 0.")
    add(
        "--batch_size",
        type=int | None,
        help="The number of bursts to decode at a time. If not set, it is chosen automatically.",
    )
    add_compile_switch(parser)
    add(
        "--check",
        type=bool,
        default=True,
        help="Warn about signal that the result does not explain, and try a few corrections.",
    )
    add(
        "--start",
        type=int,
        default=0,
        help="The index of the sample at which the first burst starts. It is negative if the capture starts after "
        "the burst.",
    )
    add("--offset_hz", type=float, default=0.0, help="The baseband frequency of subcarrier 0 in the capture, in Hz.")
    add_switch(parser, "--swap_iq", "Swap I and Q. Use this if the radio mirrored the spectrum.")
    add_switch(parser, "--conjugate", "Conjugate the array. Use this if it was transposed with MATLAB's ' operator.")
    add_switch(parser, "--antennas", "Use this if the last axis of y is antennas instead of angles.")
    add("--axes", type=str | None, help="The order of the array's axes, such as B,Q,N,Na,M or time,Na,B.")
    add(
        "--triggered",
        type=bool | None,
        nargs="?",
        const=True,
        help="Whether each SigMF segment starts a new burst. If not set, this is inferred from the recording.",
    )
    add_raw_format_arguments(parser)
    add_accelerator_argument(parser)
    add_model_arguments(parser, default=None)
    return parser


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
