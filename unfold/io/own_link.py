"""The channel and the codes that a scenario names, opened for the simulator."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unfold.errors import InputError, warn
from unfold.io.arrays import WRITABLE
from unfold.io.captures.codebook import Codebook, read_codes
from unfold.io.captures.variables import find, holdings, list_variables
from unfold.io.files import reading
from unfold.link.bursts import Simulator
from unfold.link.channels import HELD_OUT, ChannelModel, ChannelTable, Links, as_links, check_units, warn_of_unread
from unfold.link.draw import Split, Stream, draw_scrambler, generator
from unfold.link.idle_keys import idle_keys
from unfold.link.scenario import Scenario
from unfold.numerics import power
from unfold.plugins import instantiate, load_class, names_a_class

POWER_TOLERANCE_DB = 1.0  # the mean power of random codes strays less, so they are used exactly as they are
GRID = ("delay_bins", "doppler_bins")


def simulator_for(scenario: Scenario, seed: int = 0, split: Split = Split.TEST) -> Simulator:
    """The simulator of any scenario. A channel class is imported, so the caller must trust the scenario."""
    return Simulator(scenario, seed, split, _channel(scenario, split), own_codes(scenario))


def own_files(scenario: Scenario) -> list[Path]:
    channel = None if names_a_class(scenario.channel) else scenario.channel
    return [Path(name) for name in (channel, scenario.codes_file) if name]


def settings_of_codes(settings: Mapping[str, Any]) -> dict[str, Any]:
    """What the codes file in these scenario settings brings: its sizes, and its alphabet and pilots if it has any."""
    scenario = Scenario(**settings)
    if scenario.codes_file is None:
        return {}
    book = read_codes(Path(scenario.codes_file), {key: getattr(scenario, key) for key in GRID})
    return {key: book.settings[key] for key in ("devices", "frames", "alphabet", "pilots") if key in book.settings}


def scrambler_for(scenario: Scenario, seed: int) -> Tensor:
    """The scrambler [U, M] of a simulation's codebook. A codes file keeps its own, which may be zeros."""
    if scenario.codes_file is None:
        return draw_scrambler(scenario, generator(seed, Split.TEST, Stream.SCRAMBLER))
    stored = _codebook(scenario).scrambler
    return torch.zeros(scenario.devices, scenario.delay_bins, dtype=torch.long) if stored is None else stored


def own_codes(scenario: Scenario) -> Tensor | None:
    """Those of the scenario's codes file, if it names one, at a mean power of 1/(QN)."""
    if scenario.codes_file is None:
        return None
    path, codes = scenario.codes_file, _codebook(scenario).codes
    powers = power(codes).double().mean((1, 2, 3)) * scenario.frames * scenario.doppler_bins
    if not powers.all():
        raise InputError(f"{path}: the code of device {int(powers.argmin())} is all zeros")
    if abs(level := 10 * math.log10(powers.mean())) <= POWER_TOLERANCE_DB:
        return codes
    warn(
        f"{path}: the codes are scaled by {-level:.1f} dB to a mean power of 1/(QN), because Eb/N0 is defined for "
        "that power"
    )
    return codes / math.sqrt(powers.mean())


def _codebook(scenario: Scenario) -> Codebook:
    return read_codes(Path(scenario.codes), {key: getattr(scenario, key) for key in (*GRID, "devices", "frames")})


def _channel(scenario: Scenario, split: Split) -> ChannelModel | None:
    if (name := scenario.channel) is None:
        return None
    if names_a_class(name):
        model = instantiate(load_class(name), name, (scenario,), {})
        if not callable(getattr(model, "draw", None)):
            raise InputError(f"{name}: a channel class needs a method draw(rng, count)")
        return model
    if not name.lower().endswith(WRITABLE):
        raise InputError(f"scenario.channel must be a .npz or .mat file, FILE.py:Class or module:Class; found {name!r}")
    variables = list_variables(Path(name))
    with reading(Path(name), "a channel file"):
        found = {key: one for key in Links._fields if (one := find(variables, key))}
        if missing := [key for key in Links._fields if key not in found and key != "doppler_rate_hz_per_s"]:
            raise InputError(f"lacks {' and '.join(missing)}; {holdings(variables)}")
        links = as_links({key: one.read() for key, one in found.items()}, scenario)
        check_units(links, name, refuse=True)
        table = ChannelTable(links, split)
    warn_of_unread([one.name for one in variables if one.numeric and one not in found.values()], name)
    if len(table.rows) < scenario.devices:
        warn(
            f"{name}: its {split.name.lower()} bursts draw from {len(table.rows)} of its {len(links.gain)} links, so "
            f"some of the {scenario.devices} devices share a link. Give at least {HELD_OUT * scenario.devices} links"
        )
    return table


def warn_of_idle(scenarios: Sequence[Scenario], given: Mapping[str, Any], section: str = "scenario") -> None:
    """Name the keys that a user has given, and that change none of these scenarios."""
    first, *others = map(idle_keys, scenarios)
    for key, reason in first.items():
        if given.get(key) is not None and all(key in other for other in others):
            warn(f"{section}.{key} has no effect: {reason}")
