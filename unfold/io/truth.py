"""The true channel of a capture's bursts, as `simulate` stores it beside them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.io.arrays import shaped
from unfold.io.captures.variables import find, list_variables
from unfold.io.files import reading
from unfold.link.bursts import Truth
from unfold.link.draw import Transmission
from unfold.link.scenario import Scenario
from unfold.numerics import padded

# Each is stored as true_NAME. H on a tap is its response times its device's signature: a sixteenth of H's own size.
CHANNEL = ("taps", "response", "signature")
PATHS = ("gain", "delay_samples", "doppler_hz", "cosines", "doppler_rate_hz_per_s", "antenna_gain", "noise_variance")


def burst_truth(truth: Truth, sent: Transmission) -> dict[str, Tensor]:
    """What is stored of one burst."""
    taps = truth.response[0].flatten(1).ne(0).any(1).nonzero()[:, 0]
    channel = {"taps": taps, "response": truth.response[0, taps], "signature": truth.signature[0]}
    return channel | {key: truth.noise_variance[0] if key == "noise_variance" else getattr(sent, key) for key in PATHS}


def truth_arrays(bursts: Sequence[dict[str, Tensor]]) -> dict[str, np.ndarray]:
    """Bursts differ in their counts of taps and paths, so those axes are padded: taps with -1, and the rest with 0."""
    arrays = {}
    for key in (*CHANNEL, *PATHS):
        parts = [burst[key] for burst in bursts]
        if key in ("taps", "response"):
            slots = max(1, *map(len, parts))
            parts = [padded(part[None], slots, -1 if key == "taps" else 0)[0] for part in parts]
        elif key in ("gain", "delay_samples", "doppler_hz"):
            paths = max(part.shape[1] for part in parts)
            parts = [padded(part, paths, 0) for part in parts]
        arrays[f"true_{key}"] = torch.stack(parts).numpy()
    return arrays


def read_truth(path: Path, bursts: int, scenario: Scenario) -> dict[str, Tensor]:
    """The arrays of `CHANNEL` and of `PATHS` that a file has. Each group is whole or absent."""
    devices, antennas = scenario.devices, scenario.antennas
    shapes = {
        "taps": (-1,),
        "response": (-1, scenario.delay_bins, scenario.doppler_bins),
        "signature": (devices, antennas),
        **dict.fromkeys(("gain", "delay_samples", "doppler_hz"), (devices, -1)),
        "cosines": (devices, 2),
        "doppler_rate_hz_per_s": (devices,),
        "antenna_gain": (antennas,),
        "noise_variance": (),
    }
    types = {"taps": torch.long, "response": torch.cfloat, "signature": torch.cfloat, "noise_variance": torch.float}
    types |= dict.fromkeys(("gain", "antenna_gain"), torch.cdouble)
    variables, arrays = list_variables(path), {}
    with reading(path, "a capture"):
        for group in (CHANNEL, PATHS):
            found = {key: one for key in group if (one := find(variables, f"true_{key}"))}
            if found and (missing := [f"true_{key}" for key in group if key not in found]):
                raise InputError(f"has true_{next(iter(found))}, but lacks {', '.join(missing)}")
            for key, variable in found.items():
                values = shaped(variable.name, variable.read(), (bursts, *shapes[key]))
                arrays[key] = torch.from_numpy(values).to(types.get(key, torch.double))
        if "taps" in arrays:
            _check_taps(arrays["taps"], arrays["response"], devices * scenario.delay_bins)
    return arrays


def _check_taps(taps: Tensor, response: Tensor, count: int) -> None:
    if taps.shape[1] != response.shape[1]:
        raise InputError(f"true_taps has {taps.shape[1]} slots, but true_response has {response.shape[1]}")
    if taps.min() < -1 or taps.max() >= count:
        raise InputError(
            f"true_taps runs from {taps.min()} to {taps.max()}; a tap must be from 0 to {count - 1}, or -1 for an "
            "unused slot"
        )
