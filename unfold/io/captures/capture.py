"""Captures and results."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from unfold.errors import InputError, warn
from unfold.io.arrays import WRITABLE, Variable, require_suffix, write_arrays
from unfold.io.captures.codebook import code_sizes, find_codes, link_of, relabelling
from unfold.io.captures.corrections import AXES, Correction
from unfold.io.captures.labels import conform_labels
from unfold.io.captures.shapes import conform, fit, name_by_shape
from unfold.io.captures.variables import FORMAT_VERSION, find, holdings, list_variables, settings_of
from unfold.io.files import reading
from unfold.io.recordings import recording
from unfold.io.recordings.recorder import write_recording
from unfold.io.recordings.recording import RawFormat, Recording, open_recording
from unfold.io.recordings.tuned import TunedRecording
from unfold.link.alphabet import stored_alphabet
from unfold.link.band import Band
from unfold.link.scenario import Scenario
from unfold.receivers.detection import Detection

RESULT_VERSION = 1  # keys have been added since, but none has changed its meaning
SUFFIXES = (*WRITABLE, *recording.SUFFIXES)
ARRAYS = (*WRITABLE, ".npy")
READABLE = (*ARRAYS, *recording.READABLE)  # by their suffix alone
LINK_KEYS = ("delay_bins", "doppler_bins", "prefix", "array_z", "array_y", "spacing_hz")


class Capture(NamedTuple):
    name: str  # of the signal: y or samples
    signal: Tensor  # [B, Q, N, M, Na] or [B, time, Na]
    codes: Tensor  # [U, Q, N, M]
    scenario: Scenario
    settings: dict[str, Any]  # the scenario keys that the files and the user gave; a model brings the rest
    labels: Tensor | None  # [B, U, M], if they were asked for
    files: tuple[Path, ...]  # of the signal
    recording: Recording | None = None  # if it is one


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
) -> Capture:
    """Read and check a capture. Its scenario is `base`, then what the files store, then the settings `given`.

    `variable` names the signal, where its own name does not. `labels_path` is the file that has `true_symbols`.
    Of a file with both `y` and `samples`, `prefer` is read. A file that is neither arrays nor SigMF is read as WAV, or
    as the `raw` format says; one channel of it is one antenna.
    """
    source = _open_recording(path, raw or RawFormat())
    if source and source.description and source.channels == 1:
        given = {"array_z": 1, "array_y": 1} | dict(given)
    variables = list_variables(path, "signal") if source is None else [_as_variable(source)]
    variable = variable or ("signal" if path.suffix.lower() == ".npy" else None)
    book, book_link = (None, {}) if codes_path is None else _find_codebook(codes_path, given)

    with reading(path, "a capture"):
        options = []
        for signal in _signals(variables, variable):
            stored = (
                link_of(path, variables, signal.scope, given) if source is None else settings_of(path, source.notes)
            )
            codes = book or find_codes(variables, signal.scope)
            if codes is None:
                raise InputError(f"has no `codes`; {holdings(variables)}. Give the codebook with --codes FILE")
            options.append(_option(signal, codes, base, _readings(path, stored, book_link, given)))
        chosen = _choose(options, prefer)
        if source is not None:
            _check_rate(source, chosen.scenario)
        array = chosen.signal.read() if source is None else _samples_of(source, chosen)
    with reading(codes_path or path, "a codebook"):
        code_array = chosen.codes.read()
    with reading(path, "a capture"):
        segments = source.segments if source else ()
        bursts, book_tensor = conform(
            chosen.name, array, code_array, chosen.scenario, correction, segments, f"{path}: "
        )
        settings = chosen.settings | code_sizes(book_tensor, given)
        scenario = replace(base, **settings)
    labels = None
    if labels_path is not None:
        shape = (len(bursts), scenario.devices, scenario.delay_bins)
        labels = _read_labels(labels_path, chosen.signal.scope, shape, len(scenario.alphabet))
    files = source.files if source else (path,)
    return Capture(chosen.name, bursts, book_tensor, scenario, settings, labels, files, source)


def write_capture(path: Path, arrays: Mapping[str, np.ndarray], scenario: Scenario, datatype: str = "cf32") -> None:
    """Write arrays that include `codes`, and `y` or `samples`. For SigMF, the rest goes to `codes_beside`."""
    notes = scenario_notes(scenario)
    if require_suffix(path, SUFFIXES) in WRITABLE:
        write_arrays(path, {**arrays, **notes})
    else:
        samples = arrays["samples"]
        peak = max(float(np.abs(part).max()) for burst in samples for part in (burst.real, burst.imag)) or 1.0
        starts = range(0, len(samples) * samples.shape[1], samples.shape[1])
        write_recording(path, samples, 1 / scenario.sample_s, datatype, notes, full_scale=peak, starts=starts)
        write_arrays(codes_beside(path), {key: value for key, value in arrays.items() if key != "samples"} | notes)


def scenario_notes(scenario: Scenario) -> dict[str, Any]:
    """What a capture, a codes file or a recording stores of its link."""
    return {"format_version": FORMAT_VERSION, "scenario": json.dumps(asdict(scenario))}


def codes_beside(path: Path) -> Path:
    return path.with_name(path.name[: -len(require_suffix(path, READABLE))] + ".codes.npz")


def write_result(path: Path, detection: Detection) -> None:
    arrays: dict[str, Any] = {name: value.numpy() for name, value in detection.tensors().items()}
    write_arrays(path, arrays | {"format_version": RESULT_VERSION})


class _Option(NamedTuple):
    """One way to read a file."""

    fit: int
    name: str
    signal: Variable
    codes: Variable
    settings: dict[str, Any]
    scenario: Scenario


def _open_recording(path: Path, raw: RawFormat) -> Recording | None:
    if not path.name.lower().endswith(ARRAYS):
        if path.is_fifo():
            raise InputError(f"{path}: is a pipe, which only `unfold listen` reads")
        return open_recording(path, raw)
    if raw != RawFormat():
        raise InputError(f"{path}: --datatype, --channels and --rate_hz describe a recording, not a file of arrays")
    return None


def _as_variable(source: Recording, band: Band | None = None) -> Variable:
    """Given the link's `band`, segments that were tuned elsewhere are moved back to it."""
    shape = (source.length or 0, source.channels)

    def load() -> np.ndarray:
        samples, first = np.empty(shape, np.complex64), 0
        for block in TunedRecording(source, band).blocks() if band else source.blocks(2**18 // source.channels):
            samples[first : first + len(block)] = block
            first += len(block)
        return samples

    return Variable("samples", "complex", shape, load)


def _samples_of(source: Recording, option: _Option) -> np.ndarray:
    if not source.retunings:
        return option.signal.read()
    band = Band.of(option.scenario)
    TunedRecording(source, band).warn_of_lost_band()
    return _as_variable(source, band).read()


def _find_codebook(path: Path, given: Mapping[str, Any]) -> tuple[Variable, dict[str, Any]]:
    variables = list_variables(path)
    with reading(path, "a codes file"):
        if (codes := find_codes(variables)) is None:
            raise InputError(f"has no `codes`; {holdings(variables)}")
        return codes, link_of(path, variables, codes.scope, given)


def _signals(variables: Sequence[Variable], wanted: str | None) -> list[Variable]:
    if wanted is not None:
        named = [one for one in variables if one.name == wanted]
        if not named:
            raise InputError(f"has no `{wanted}`; {holdings(variables)}")
    else:
        named = [one for one in variables if one.key in AXES and (one.kind == "complex" or not one.scope)]
        if not named:
            others = any(one.kind == "complex" and one.key != "codes" for one in variables)
            hint = ". If one of these is the signal, name it with --variable" if others else ""
            raise InputError(f"has neither `y` nor `samples`; {holdings(variables)}{hint}")
    # Whatever is wrong with the only candidate comes before any other complaint.
    if len(named) == 1:
        named[0].check()
    return named


def _readings(
    path: Path, stored: dict[str, Any], book: dict[str, Any], given: Mapping[str, Any]
) -> list[dict[str, Any]]:
    """The settings to try, in order. A codes file may come from another link, so its sizes are only a second guess."""
    alphabet = {"alphabet": book["alphabet"]} if "alphabet" in book else {}
    if alphabet and "alphabet" in stored and "alphabet" not in given:
        same = relabelling(stored_alphabet(stored["alphabet"]), book["alphabet"])
        if same is None or same.order.tolist() != sorted(same.order.tolist()):
            warn(f"{path}: its alphabet differs from the alphabet in the codes file. The capture's alphabet is used")
    sizes = {key: book[key] for key in LINK_KEYS if key in book}
    return [guess | alphabet | stored | dict(given) for guess in ({}, sizes)]


def _option(signal: Variable, codes: Variable, base: Scenario, readings: list[dict[str, Any]]) -> _Option:
    options, errors = [], []
    for settings in readings:
        try:
            scenario = replace(base, **settings)
        except InputError as error:
            errors.append(error)
            continue
        name = signal.key if signal.key in AXES else name_by_shape(signal.shape, codes.shape, scenario)
        quality = fit(name, signal.shape, codes.shape, scenario) * signal.numeric
        options.append(_Option(quality, name, signal, codes, settings, scenario))
    if not options:
        raise errors[0]
    return max(options, key=lambda option: option.fit)


def _choose(options: list[_Option], prefer: str) -> _Option:
    """The signal that fits best; of equals, one outside any struct, and then the name preferred."""
    by_name = {option.signal.name: option for option in options}

    def quality(signal: Variable) -> int:
        return 2 * by_name[signal.name].fit + (signal.kind == "complex")

    best = find([option.signal for option in options], [prefer, *AXES], quality, hint=", or name it with --variable")
    return by_name[best.name] if best else options[0]


def _check_rate(source: Recording, scenario: Scenario) -> None:
    expected = 1 / scenario.sample_s
    error = abs((source.rate_hz or expected) / expected - 1)
    message = f"expected a sample rate of {expected:.9g} Hz, found {source.rate_hz or 0:.9g}"
    if error > 1e-3:
        raise InputError(
            f"{message}. `unfold listen` resamples a recording at any rate, and finds where its packets begin. "
            "If the link's own rate differs, give --scenario.spacing_hz"
        )
    if error * (source.length or 0) > 1:
        warn(
            f"{source.name}: {message}, so later bursts are cut at the wrong samples. Use `unfold listen`, which "
            "resamples the recording"
        )


def _read_labels(path: Path, scope: str, shape: tuple[int, int, int], levels: int) -> Tensor:
    variables = list_variables(path, "true_symbols")
    with reading(path, "a labelled capture"):
        found = find(variables, ["true_symbols"], lambda one: one.numeric, scope)
        if found is None:
            raise InputError(f"has no labels (the array `true_symbols` [B, U, M]); {holdings(variables)}")
        return conform_labels(found.read(), shape, levels)
