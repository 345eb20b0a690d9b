"""`unfold detect`."""

import math
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentParser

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
from unfold.detecting.decoding import decode, default_model
from unfold.detecting.diagnostics import Diagnostics
from unfold.errors import InputError, require_count, warn
from unfold.io.arrays import WRITABLE
from unfold.io.captures.capture import read_capture, write_result
from unfold.io.captures.codebook import relabelling, simplest
from unfold.io.captures.corrections import Correction
from unfold.io.checkpoint import load_receiver
from unfold.io.files import require_writable
from unfold.numerics import power
from unfold.receivers.detection import Detection

TABLE_ROWS = 24


def run(arguments: list[str]) -> None:
    parser = _parser()
    args = parse(parser, arguments)
    source, codes = Path(args.capture), Path(args.codes) if args.codes else None
    out, picture = out_and_plot(args, WRITABLE, [source, codes])
    correction = Correction(**{field.name: args[field.name] for field in fields(Correction)})

    device = device_for(args.accelerator)
    load = partial(load_receiver, allow_import=args.allow_import)
    stock, given = load(args.model or default_model("y"))[0], given_scenario(parser, arguments)
    capture = read_capture(
        source,
        codes,
        stock.scenario,
        given,
        correction=correction,
        variable=args.variable,
        prefer=stock.reads,
        raw=raw_format(args),
    )
    if capture.recording and capture.recording.description:
        print(f"Reading {source} as {capture.recording.description}")
    require_writable(out, inputs=capture.files)
    require_count("plot_burst", args.plot_burst, 0, len(capture.signal) - 1)
    levels = simplest(capture.scenario.alphabet)
    link: dict[str, Any] = capture.settings | {"alphabet": levels}
    receiver = load(args.model or default_model(capture.name), args.slots, **link)[0].to(device)
    if args.compile:
        receiver.compile_kernels()
    try:
        detection = decode(receiver, capture.name, capture.signal, capture.codes, args.batch_size, progress=True)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    order = relabelling(capture.scenario.alphabet, levels)
    result = order.of_result(detection) if order else detection

    write_result(out, result)
    if picture is not None:
        from unfold.evaluation.plots.burst import plot_burst  # matplotlib is slow to import

        plot_burst(result, args.plot_burst, capture.scenario, picture)
    print(table(result))
    diagnostics = Diagnostics(receiver, capture.name, capture.signal, capture.codes, correction)
    suppressed = diagnostics.suppressed(detection) if args.check else ""
    print(
        f"{int(detection.active.sum())} devices in {len(capture.signal)} bursts. "
        + (f"Suppressed {suppressed}. " if suppressed else "")
        + f"Wrote {out}"
        + (f" and {picture}" if picture else "")
    )
    if detection.saturated is not None and detection.saturated.any():
        full = detection.saturated.nonzero().flatten().tolist()
        warn(
            f"{len(full)} bursts filled every slot, so devices may be missing. Raise --slots. The first is burst "
            f"{full[0]}. The array `saturated` in the result marks all of them."
        )
    if args.check and (message := diagnostics.warning(detection)):
        warn(f"{source}: {message}")
    if (recording := capture.recording) and recording.assumptions and not detection.active.any():
        warn(f"{source}: no device was found. It was read as {recording.description}: check --datatype and --channels")


def _parser() -> ArgumentParser:
    parser = new_parser(
        "detect",
        "Find the active devices in a capture of aligned bursts, with their channels and symbols. If --model is not "
        "set, `whole` decodes raw samples, and `refined` decodes the demodulated signal y.",
    )
    add = parser.add_argument
    add("capture", type=str, help="The input: a .npz, .npy or .mat file, or a SigMF, WAV or headerless recording.")
    add("--out", type=str, required=True, help="The output file, .npz or .mat.")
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
        help="Warn about signal that the result does not explain, and search for the cause.",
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
    found, bins, paths = detection.active.nonzero().tolist(), detection.symbols.shape[-1], detection.paths
    delays, confidence = paths.path_delays if paths else None, detection.confidence
    header = ["burst  device  gain_db  tap"]
    if delays is not None:
        header.append("  delay")
    if paths:
        header.append("doppler_hz   cos_z   cos_y")
    if confidence is not None:
        header.append("confidence")
    lines = ["  ".join([*header, "symbols"])]
    for burst, device in found[:TABLE_ROWS]:
        taps = detection.taps[burst]
        energy = power(detection.channel[burst].to(torch.complex128)).sum(2).mean((1, 2)) * (taps // bins == device)
        line = f"{burst:5}  {device:6}  {'-':>7}  {'-':>3}"  # the receiver may estimate no channel
        if energy.any():
            line = f"{burst:5}  {device:6}  {10 * math.log10(energy.sum()):7.1f}  {taps[energy.argmax()] % bins:3}"
        if paths:
            slot = paths.devices[burst].tolist().index(device)
            path = burst, slot, int(paths.path_gains[burst, slot].abs().argmax())
            line += "" if delays is None else f"  {delays[path]:7.2f}"
            line += f"  {paths.path_doppler_hz[path]:9.0f}{' ' if paths.path_doppler_resolved[path] else '?'}"
            line += "".join(f"  {cosine:6.3f}" for cosine in paths.cosines[burst, slot].tolist())
        line += "" if confidence is None else f"  {confidence[burst, device]:10.3f}"
        lines.append(f"{line}  {' '.join(map(str, detection.symbols[burst, device].tolist()))}")
    if len(found) > TABLE_ROWS:
        lines.append(f"... and {len(found) - TABLE_ROWS} more")
    if any("?" in line for line in lines):
        lines.append("?: the path is too weak to resolve its Doppler, which may be wrong by a multiple of 1/Tsym")
    return "\n".join(lines) if found else "No active device."
