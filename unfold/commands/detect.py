"""`unfold detect`."""

import math
import sys
from functools import partial
from pathlib import Path

import torch

from unfold.api import detect
from unfold.commands.parsing import add_model_arguments, given_scenario, new_parser, parse
from unfold.core.detection import Detection
from unfold.errors import InputError, require_count
from unfold.io.arrays import WRITABLE, require_suffix
from unfold.io.capture import read_capture, write_result
from unfold.io.checkpoint import load_receiver
from unfold.io.files import require_writable
from unfold.numerics import power

TABLE_ROWS = 24


def run(arguments: list[str]) -> None:
    parser = new_parser("detect", "Find the devices in a capture, with their channels and symbols.")
    parser.add_argument("capture", type=str, help="A .npz, .mat or .sigmf-meta file.")
    parser.add_argument("--out", type=str, required=True, help="The result, .npz or .mat.")
    parser.add_argument("--codes", type=str | None, help="A .npz, .npy or .mat codebook, in place of the capture's.")
    parser.add_argument(
        "--plot", type=str | None, nargs="?", const="", help="Draw a burst, beside --out or to this file."
    )
    parser.add_argument("--plot_burst", type=int, default=0, help="Which burst to draw.")
    parser.add_argument("--batch_size", type=int | None, help="Bursts decoded at a time.")
    add_model_arguments(parser)
    args = parse(parser, arguments)
    source, out, codes = Path(args.capture), Path(args.out), Path(args.codes) if args.codes else None
    picture = None if args.plot is None else Path(args.plot or out.with_suffix(".png"))
    for path, suffixes in ((out, WRITABLE), (picture, (".png", ".pdf", ".svg"))):
        if path is not None:
            require_suffix(path, suffixes)
            require_writable(path, inputs=[source, codes])

    load = partial(load_receiver, args.model, allow_import=args.allow_import)
    capture = read_capture(source, codes, load()[1].scenario, given_scenario(parser, arguments))
    require_count("plot_burst", args.plot_burst, 0, len(capture.y) - 1)
    receiver = load(args.slots, **vars(capture.scenario))[0]
    try:
        detection = detect(capture.y, capture.codes, receiver, args.batch_size, progress=True)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    write_result(out, detection)
    if picture is not None:
        from unfold.evaluation.burst_plot import plot_burst  # matplotlib is slow to import

        plot_burst(detection, args.plot_burst, capture.scenario, picture)
    print(table(detection))
    print(
        f"{int(detection.active.sum())} devices in {len(capture.y)} bursts. Wrote {out}"
        + f" and {picture}" * bool(picture)
    )
    if detection.saturated is not None and detection.saturated.any():
        full = detection.saturated.nonzero().flatten().tolist()
        print(
            f"unfold: warning: {len(full)} bursts filled every slot, so devices may be missing. Raise --slots. "
            f"The first is burst {full[0]}; `saturated` in the result marks them all.",
            file=sys.stderr,
        )


def table(detection: Detection) -> str:
    """The first devices found, each with its gain and its strongest tap."""
    found, bins, paths = detection.active.nonzero().tolist(), detection.symbols.shape[-1], detection.paths
    lines = ["burst  device  gain_db  tap" + ("  doppler_hz   cos_z   cos_y" if paths else "") + "  symbols"]
    for burst, device in found[:TABLE_ROWS]:
        taps = detection.taps[burst]
        energy = power(detection.channel[burst].to(torch.complex128)).sum(2).mean((1, 2)) * (taps // bins == device)
        line = f"{burst:5}  {device:6}  {10 * math.log10(energy.sum() + 1e-300):7.1f}  {taps[energy.argmax()] % bins:3}"
        if paths:
            slot = paths.devices[burst].tolist().index(device)
            path = burst, slot, int(paths.path_gains[burst, slot].abs().argmax())
            line += f"  {paths.path_doppler_hz[path]:9.0f}{' ' if paths.path_doppler_resolved[path] else '?'}"
            line += "".join(f"  {cosine:6.3f}" for cosine in paths.cosines[burst, slot].tolist())
        lines.append(f"{line}  {' '.join(map(str, detection.symbols[burst, device].tolist()))}")
    if len(found) > TABLE_ROWS:
        lines.append(f"... and {len(found) - TABLE_ROWS} more")
    if any("?" in line for line in lines):
        lines.append("?: too weak to resolve; may be off by a multiple of 1/Tsym")
    return "\n".join(lines) if found else "No active device."
