"""Captures: bursts, with their codes and their link."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from unfold.errors import InputError, warn
from unfold.io.arrays import WRITABLE, Variable, require_size, require_suffix, write_arrays
from unfold.io.captures.codebook import code_sizes, find_codes, link_of, relabelling
from unfold.io.captures.corrections import AXES, Correction
from unfold.io.captures.shapes import conform, conform_labels, name_by_shape
from unfold.io.captures.variables import find, holdings, list_variables, notes_of, settings_of
from unfold.io.files import reading
from unfold.io.migrations import CAPTURE_VERSION
from unfold.io.recordings import sigmf
from unfold.io.recordings.recorder import write_recording
from unfold.io.recordings.recording import open_recording
from unfold.io.recordings.source import RawFormat, Recording
from unfold.io.recordings.tuned import TunedRecording
from unfold.link.band import Band
from unfold.link.scenario import Scenario

SUFFIXES = (*WRITABLE, *sigmf.SUFFIXES)
ARRAYS = (*WRITABLE, ".npy")
READABLE = (*ARRAYS, *sigmf.READABLE)  # by their suffix alone
LINK_KEYS = ("delay_bins", "doppler_bins", "prefix", "array_z", "array_y", "spacing_hz")
BOOK_KEYS = (*LINK_KEYS, "alphabet", "pilots", "dither_hz")  # what a codes file tells of a capture's link
RATE_TOLERANCE = 1e-3


class Capture(NamedTuple):
    name: str  # of the signal: y or samples
    signal: Tensor  # [B, Q, N, M, Na] or [B, time, Na]
    codes: Tensor  # [U, Q, N, M]
    scenario: Scenario
    settings: dict[str, Any]  # the scenario keys that the files and the user gave; a model brings the rest
    labels: Tensor | None  # [B, U, M], if they were asked for
    files: tuple[Path, ...]  # of the signal
    recording: Recording | None = None  # if it is one
    test_bursts: bool = False  # whether they are the tasks', on which nothing may be trained


def read_capture(
    path: Path,
    codes_path: Path | None,
    base: Scenario,
    given: Mapping[str, Any],
    *,
    correction: Correction | None = None,
    variable: str | None = None,
    labels_path: Path | None = None,
    prefer: str = "y",
    raw: RawFormat | None = None,
    default_codes: Tensor | None = None,
) -> Capture:
    """Read and check a capture. Its scenario is `base`, then the codes file's, its own, and the settings `given`.

    `variable` names the signal, where its own name does not. `labels_path` is the file that has `true_symbols`.
    Of a file with both `y` and `samples`, `prefer` is read. A file that is neither arrays nor SigMF is read as WAV, or
    as the `raw` format says; one channel of it is one antenna.
    """
    if source := _open_recording(path, raw or RawFormat()):
        variables, scope, notes = [], "", source.notes
        if source.is_line or (source.description and source.channels == 1):
            given = {"array_z": source.channels, "array_y": 1} | dict(given)
    else:
        variables = list_variables(path, "signal")
    with reading(path, "a capture"):
        if not source:
            signal = _signal(variables, variable or ("signal" if path.suffix.lower() == ".npy" else None), prefer)
            scope, notes = signal.scope, notes_of(variables, signal.scope)
        stored = settings_of(path, notes) if source else link_of(path, variables, scope, given)
        if codes_path:
            codes, stored = _with_codes_file(path, codes_path, stored, given)
        elif default_codes is not None and not find(variables, "codes"):
            codes = default_codes.numpy()
        else:
            codes = find_codes(variables, scope, ". Give the codebook with --codes FILE").read()
        scenario = replace(base, **stored | dict(given))
        if source:
            name, array, segments = "samples", _samples_of(source, scenario), source.segments
        else:
            name = signal.key if signal.key in AXES else name_by_shape(signal.shape, scenario)
            array, segments = signal.read(), ()
        bursts, book = conform(name, array, codes, scenario, correction, segments, f"{path}: ")
        settings = stored | dict(given) | code_sizes(book, given)
        scenario, labels = replace(base, **settings), None
    if labels_path is not None:
        variables = variables if labels_path == path else list_variables(labels_path, "true_symbols")
        with reading(labels_path, "a labelled capture"):
            if not (found := find(variables, "true_symbols", scope)):
                raise InputError(f"has no labels (the array `true_symbols` [B, U, M]); {holdings(variables)}")
            labels = conform_labels(found.read(), (len(bursts), len(book), scenario.delay_bins), len(scenario.alphabet))
            notes = notes_of(variables, found.scope) | notes
    files = source.files if source else (path,)
    return Capture(name, bursts, book, scenario, settings, labels, files, source, bool(notes.get("test_bursts")))


def write_capture(
    path: Path, arrays: Mapping[str, np.ndarray], scenario: Scenario, datatype: str = "cf32", **notes: Any
) -> None:
    """Write arrays that include `codes`, and `y` or `samples`. For SigMF, the rest goes to `codes_beside`."""
    notes |= scenario_notes(scenario)
    if require_suffix(path, SUFFIXES) in WRITABLE:
        write_arrays(path, {**arrays, **notes})
        return
    samples, marked = arrays["samples"], notes | {"written_by": "simulate"}
    peak = max(float(np.abs(part).max()) for burst in samples for part in (burst.real, burst.imag)) or 1.0
    starts = range(0, len(samples) * samples.shape[1], samples.shape[1])
    write_recording(path, samples, 1 / scenario.sample_s, datatype, marked, full_scale=peak, starts=starts)
    write_arrays(codes_beside(path), {key: value for key, value in arrays.items() if key != "samples"} | notes)


def scenario_notes(scenario: Scenario) -> dict[str, Any]:
    """What a capture, a codes file or a recording stores of its link."""
    return {"format_version": CAPTURE_VERSION, "scenario": json.dumps(asdict(scenario))}


def codes_beside(path: Path) -> Path:
    return path.with_name(path.name[: -len(require_suffix(path, READABLE))] + ".codes.npz")


def _open_recording(path: Path, raw: RawFormat) -> Recording | None:
    if not path.name.lower().endswith(ARRAYS):
        if path.is_fifo():
            raise InputError(f"{path}: is a pipe, which only `unfold listen` reads")
        return open_recording(path, raw)
    if raw != RawFormat():
        raise InputError(f"{path}: --datatype, --channels and --rate_hz describe a recording, not a file of arrays")
    return None


def _signal(variables: Sequence[Variable], wanted: str | None, prefer: str) -> Variable:
    if wanted is not None:
        if named := [one for one in variables if one.name == wanted]:
            return named[0].checked()
        raise InputError(f"has no `{wanted}`; {holdings(variables)}")
    # A workspace may also hold a plot's `y`, or a count of `samples`.
    likely = [
        one
        for one in variables
        if one.kind == "complex" and (one.key != "y" or np.count_nonzero(np.array(one.shape) > 1) > 1)
    ]
    for key in (prefer, *AXES):
        if found := find(likely, key, hint=", or name it with --variable"):
            return found.checked()
    if unlikely := [one for one in variables if one.key in AXES and not one.scope]:
        return unlikely[0].checked()  # what is wrong with it is then named
    raise InputError(f"has neither `y` nor `samples`; {holdings(variables)}. Name the signal with --variable")


def _with_codes_file(
    path: Path, codes_path: Path, stored: dict[str, Any], given: Mapping[str, Any]
) -> tuple[np.ndarray, dict[str, Any]]:
    """The file's codes, and the capture's `stored` settings with those that only the file has."""
    variables = list_variables(codes_path)
    with reading(codes_path, "a codes file"):
        found = find_codes(variables)
        codes, link = found.read(), link_of(codes_path, variables, found.scope, given)
    if "alphabet" in (link.keys() & stored.keys()) - given.keys():
        same = relabelling(Scenario(alphabet=stored["alphabet"]).alphabet, link["alphabet"])
        if same is None or same.order.tolist() != sorted(same.order.tolist()):
            warn(f"{path}: its alphabet differs from the alphabet in the codes file. The capture's alphabet is used")
    return codes, {key: link[key] for key in BOOK_KEYS if key in link} | stored


def _samples_of(source: Recording, scenario: Scenario) -> np.ndarray:
    """All of them. Segments that were tuned elsewhere are moved back to the link's band."""
    shape, band = (source.length or 0, source.channels), Band.of(scenario)
    require_size("samples", shape)
    error = abs((source.rate_hz or band.rate_hz) / band.rate_hz - 1)
    message = f"expected a sample rate of {band.rate_hz:.9g} Hz, found {source.rate_hz or 0:.9g}"
    cure = "`unfold listen` resamples a recording at any rate, and finds where its packets begin"
    if error > RATE_TOLERANCE:
        raise InputError(f"{message}. {cure}. If the link's own rate differs, give --scenario.spacing_hz")
    if error * shape[0] > 1:
        warn(f"{source.name}: {message}, so later bursts are cut at the wrong samples. {cure}")
    if tuned := source.retunings and TunedRecording(source, band):
        tuned.warn_of_lost_band()
    samples, first = np.empty(shape, np.complex64), 0
    for block in tuned.blocks() if tuned else source.blocks(2**18 // source.channels):
        samples[first : first + len(block)] = block
        first += len(block)
    return samples
