"""Captures and results."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from unfold.core.detection import Detection
from unfold.errors import InputError
from unfold.io import recording
from unfold.io.arrays import WRITABLE, read_arrays, require_size, require_suffix, write_arrays
from unfold.io.files import reading, require_version
from unfold.io.recorder import write_recording
from unfold.io.shapes import conform
from unfold.link.scenario import Scenario

FORMAT_VERSION = 1
SUFFIXES = (*WRITABLE, *recording.SUFFIXES)


class Capture(NamedTuple):
    y: Tensor
    codes: Tensor
    scenario: Scenario


def read_capture(path: Path, codes_path: Path | None, base: Scenario, given: Mapping[str, Any]) -> Capture:
    """Read and check a capture. Its scenario is `base`, then what the file stores, then the settings `given`."""
    arrays, names = _read(path)
    if codes_path is not None:
        found, listed = read_arrays(codes_path, ["codes"])
        if not found:
            raise InputError(f"{codes_path}: has no `codes`; it holds {', '.join(listed) or 'nothing'}")
        arrays |= found
    with reading(path, "a capture"):
        require_version(np.asarray(arrays.get("format_version", 1)).item(), FORMAT_VERSION)
        name = next((key for key in ("y", "samples", "stream") if key in arrays), None)
        if name is None:
            raise InputError(f"has neither `y` nor `samples`; it holds {', '.join(names) or 'nothing'}")
        if "codes" not in arrays:
            raise InputError(f"has no `codes`; it holds {', '.join(names)}. Give the codebook with --codes FILE")
        scenario = replace(base, **_stored_scenario(arrays) | dict(given))
        if not math.isclose(arrays.get("rate_hz") or 1 / scenario.sample_s, 1 / scenario.sample_s, rel_tol=1e-3):
            raise InputError(
                f"expected a sample rate of {1 / scenario.sample_s:g} Hz, found {arrays['rate_hz']:g}: "
                "resample it, or give --scenario.spacing_hz"
            )
        y, codes = conform(name, arrays[name], arrays["codes"], scenario)
        sizes: dict[str, Any] = {"devices": codes.shape[0], "frames": codes.shape[1]}
        for key, size in sizes.items():
            if given.get(key, size) != size:
                raise InputError(f"expected codes for {given[key]} {key} (--scenario.{key}), found {size}")
        return Capture(y, codes, replace(scenario, **sizes))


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
    return {"format_version": FORMAT_VERSION, "scenario": json.dumps(asdict(scenario))}


def codes_beside(path: Path) -> Path:
    return path.with_suffix(".codes.npz")


def write_result(path: Path, detection: Detection) -> None:
    arrays: dict[str, Any] = {name: value.numpy() for name, value in detection.tensors().items()}
    write_arrays(path, arrays | {"format_version": FORMAT_VERSION})


def _read(path: Path) -> tuple[dict[str, Any], list[str]]:
    if require_suffix(path, (*WRITABLE, *recording.READABLE)) in WRITABLE:
        return read_arrays(path, ["y", "samples", "codes", "scenario", "format_version"])
    source = recording.open_recording(path)
    require_size("samples", (source.length or 0, source.channels))
    samples = np.concatenate(list(source.blocks(2**16)))
    return source.notes | {"stream": samples, "rate_hz": source.rate_hz}, ["samples"]


def _stored_scenario(arrays: Mapping[str, Any]) -> dict[str, Any]:
    # Without a format version, a `scenario` is the user's own variable and none of ours.
    ours = "scenario" in arrays and "format_version" in arrays
    return json.loads(np.asarray(arrays["scenario"]).item()) if ours else {}
