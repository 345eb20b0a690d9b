"""`unfold budget`."""

import math
import re
from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any

import numpy as np

from unfold.commands.parsing import Command
from unfold.errors import InputError, require_range
from unfold.link.budget import ELEVATION_DEG, SATELLITES, Budget, bit_rate_db
from unfold.link.geometry import Spot
from unfold.link.message.format import MessageFormat
from unfold.link.message.thresholds import CLOSED_PERCENT, THRESHOLDS, TYPICAL_EBN0_DB
from unfold.link.scenario import Scenario

GEOMETRY = {
    "elevation_deg": "The satellite's elevation at the centre of the spot beam, in degrees. If not set, it is 30.",
    "spot_radius_km": "The radius of the spot beam, in km.",
    "altitude_km": "The altitude of the orbit, in km.",
    "carrier_hz": "The carrier frequency, in Hz.",
}
MOST_DRIFT_LINES = 1.5  # of 1/Tsym, over a message. The search loses 1.5 dB there, and more beyond


def run(arguments: list[str]) -> None:
    command = Command(
        "budget",
        "Compute a link's C/N0 and Eb/N0, the shortest message format that closes the link, and the range of delays "
        "and Doppler shifts in the spot beam.",
    )
    command.add("--satellite", str | None, f"One of 3GPP's satellites, {', '.join(SATELLITES)}. By default, all.")
    command.add("--gt_db", float | None, "The peak G/T of your own satellite's whole array, in dB/K.")
    for key, meaning in GEOMETRY.items():
        command.add(f"--{key}", float | None, f"{meaning} Short for --scenario.{key}.")
    command.parser.add_class_arguments(Budget)
    args = command.parse(arguments, "format", "scenario")
    budget = Budget(**{field.name: args[field.name] for field in fields(Budget)})
    satellites = _satellites(args.satellite, args.gt_db)
    keys = {"elevation_deg": None} | args.scenario | {key: args[key] for key in GEOMETRY if args[key] is not None}

    # A scenario refuses a spot that its prefix cannot hold, and here that is a finding.
    scenario = Scenario(**keys | {"elevation_deg": None, "physical": True})
    elevation = ELEVATION_DEG if keys["elevation_deg"] is None else keys["elevation_deg"]
    require_range("elevation_deg", elevation, 0, 90)
    spot = Spot(elevation, scenario.spot_radius_km, scenario.altitude_km, scenario.carrier_hz)
    if not spot.in_view:
        raise InputError(
            "the satellite is below the horizon for part of the spot: raise elevation_deg, or lower spot_radius_km"
        )
    # Unless the user lays out a spot, the beam is 3GPP's, whose very edge is at this elevation.
    is_3gpp = keys["elevation_deg"] is None and spot.radius_km == Scenario.spot_radius_km
    beam = spot._replace(radius_km=0) if is_3gpp else spot
    table, messages = _table(budget, scenario, beam, satellites), _messages(budget, beam, satellites, args.format)
    print(*table, "", *messages, "", *_spread(scenario, spot), sep="\n")


def _satellites(name: str | None, gt_db: float | None) -> dict[str, float]:
    if gt_db is not None:
        if name is not None:
            raise InputError("give --satellite or --gt_db, not both")
        require_range("gt_db", gt_db, -100, 100)
        return {"yours": gt_db}
    if name is None:
        return SATELLITES
    known = re.sub(r"^(set)?[-_ ]?", "Set-", name.strip().lower())
    if known not in SATELLITES:
        raise InputError(f"satellite must be one of {', '.join(SATELLITES)}, found {name!r}; or give --gt_db")
    return {known: SATELLITES[known]}


def _table(budget: Budget, scenario: Scenario, spot: Spot, satellites: dict[str, float]) -> Iterator[str]:
    yield (
        f"{spot.carrier_hz / 1e9:g} GHz, a {spot.altitude_km:g} km orbit, {spot.elevation_deg:g} degrees of "
        f"elevation: the range is {spot.range_km:.0f} km. The beam's edge is at {spot.edge_range_km:.0f} km, with "
        f"{budget.beam_edge_db:g} dB less than the peak gain. "
        f"A packet is {scenario.packet_bits:.4g} bits in {scenario.airtime_s * 1e3:.2f} ms."
    )
    shared = {"power, dBm": budget.power_dbm} | {f"{name}, dB": -loss for name, loss in budget.losses_db(spot).items()}
    edges = [budget.edge_cn0_dbhz(spot, gt_db) for gt_db in satellites.values()]
    rows = {label: [value] * len(satellites) for label, value in shared.items()} | {
        "G/T at peak, dB/K": list(satellites.values()),
        "C/N0, dBHz": [budget.cn0_dbhz(spot, gt_db) for gt_db in satellites.values()],
        "Eb/N0, dB": [budget.ebn0_db(scenario, spot, gt_db) for gt_db in satellites.values()],
        "edge C/N0, dBHz": edges,
        "edge Eb/N0, dB": [edge - bit_rate_db(scenario) for edge in edges],
    }
    yield "\n" + " " * 18 + "".join(f"{name:>9}" for name in satellites)
    for label, values in rows.items():
        yield f"{label:<18}" + "".join(f"{value:z9.1f}" for value in values)


def _messages(budget: Budget, spot: Spot, satellites: dict[str, float], keys: dict[str, Any]) -> Iterator[str]:
    """Judge the format of these `keys`; or, if they give at most its spacing, the measured formats of that spacing."""
    spacing_hz = MessageFormat(frames=1, spacing_hz=keys.get("spacing_hz", MessageFormat.spacing_hz)).spacing_hz
    options = [(format, needed) for format, needed in THRESHOLDS.items() if format.spacing_hz == spacing_hz]
    closes = f"the link at the edge of the beam, losing at most {CLOSED_PERCENT:g}% of"
    if keys.keys() <= {"spacing_hz"}:
        yield f"The shortest measured format that closes {closes} {MessageFormat.max_bytes}-byte messages:"
    else:
        format = MessageFormat(**keys)
        measured = THRESHOLDS.get(replace(format, network=0))
        options = [(format, measured or TYPICAL_EBN0_DB + format.bit_rate_db)]
        yield f"Whether this format closes {closes} its messages:"
        if measured is None:
            yield f"  (It was not measured. This estimate takes the Eb/N0 of {TYPICAL_EBN0_DB:g} dB that others need.)"
    for name, gt_db in satellites.items():
        cn0_dbhz = round(budget.edge_cn0_dbhz(spot, gt_db), 1)  # as the table shows it
        format, needed = next((one for one in options if cn0_dbhz >= one[1]), options[-1])
        named = f"{format.flags() or 'the default'} ({format.airtime_s:.2f} s)"
        if cn0_dbhz >= needed:
            yield f"  {name:<8} {named}, with {cn0_dbhz - needed:.1f} dB to spare"
        else:
            yield f"  {name:<8} none: {named} needs {needed - cn0_dbhz:.1f} dB more"
    yield from _channel(options[-1][0], spot)


def _channel(format: MessageFormat, spot: Spot) -> Iterator[str]:
    doppler_hz = spot.horizon_doppler_hz
    drift_lines = -spot.steepest_rate_hz_per_s * format.airtime_s * format.symbol_s
    yield (
        f"A message is {format.rate_hz / 1e3:g} kHz wide. With the Doppler shifts of a whole pass, record "
        f"{(format.rate_hz + 2 * doppler_hz) / 1e3:.0f} kHz or more."
    )
    if doppler_hz > format.rate_hz / 2 or drift_lines > MOST_DRIFT_LINES:
        yield (
            "This carrier's Doppler shift is too large or changes too fast for this format, so expect more losses: "
            "raise --format.spacing_hz, or lower --format.frames."
        )


def _spread(scenario: Scenario, spot: Spot) -> Iterator[str]:
    sight = spot.sight(*np.meshgrid(np.linspace(0, spot.radius_km, 50), np.linspace(0, math.pi, 91)))
    doppler, rate = sight.doppler_hz / 1e3, sight.doppler_rate_hz_per_s
    (earliest, latest), needed = spot.delay_bounds_s, scenario.prefix_for(spot)
    yield f"In a spot of radius {spot.radius_km:g} km:"
    yield f"  delay    {earliest * 1e6:z.0f} to {latest * 1e6:.0f} us, relative to the centre of the spot"
    yield f"  Doppler  {doppler.min():z.1f} to {doppler.max():z.1f} kHz" + (
        f", plus or minus {scenario.clock_hz / 1e3:.1f} kHz from the device's clock error" if scenario.clock_ppm else ""
    )
    yield f"  drift    {rate.min():z.0f} to {rate.max():z.0f} Hz/s"
    if needed <= scenario.prefix:
        yield f"The prefix of {scenario.prefix} samples is long enough: these delays need {needed}."
    else:
        yield "Messages start at any time, so the prefix does not limit their spot. It limits aligned bursts."
        yield f"The prefix of {scenario.prefix} samples is too short: these delays need --scenario.prefix={needed}."
