"""`unfold budget`."""

import math
import re
from collections.abc import Iterator
from dataclasses import fields

import numpy as np

from unfold.commands.parsing import new_parser, parse
from unfold.errors import InputError, require_range
from unfold.link.budget import ELEVATION_DEG, SATELLITES, Budget
from unfold.link.geometry import Spot
from unfold.link.message.thresholds import CLOSED_PERCENT, THRESHOLDS, closing
from unfold.link.scenario import Scenario

GEOMETRY = {
    "elevation_deg": "The satellite's elevation at the centre of the spot beam, in degrees.",
    "spot_radius_km": "The radius of the spot beam, in km.",
    "altitude_km": "The altitude of the orbit, in km.",
    "carrier_hz": "The carrier frequency, in Hz.",
}


def run(arguments: list[str]) -> None:
    parser = new_parser(
        "budget",
        "Compute a link's C/N0 and Eb/N0, the shortest message format that closes the link, and the range of delays "
        "and Doppler shifts in the spot beam.",
    )
    parser.add_argument(
        "--satellite",
        type=str | None,
        help=f"The 3GPP satellite, one of {', '.join(SATELLITES)}. If not set, all are shown.",
    )
    parser.add_argument("--gt_db", type=float | None, help="The G/T of your own satellite's whole array, in dB/K.")
    for key, meaning in GEOMETRY.items():
        unset = f" If not set, it is {ELEVATION_DEG:g}." if key == "elevation_deg" else ""
        parser.add_argument(f"--{key}", type=float | None, help=f"{meaning} Short for --scenario.{key}.{unset}")
    parser.add_class_arguments(Budget)
    parser.add_class_arguments(Scenario, "scenario")
    args = parse(parser, arguments)
    budget = Budget(**{field.name: args[field.name] for field in fields(Budget)})
    satellites = _satellites(args.satellite, args.gt_db)
    keys = args.scenario.as_dict() | {key: args[key] for key in GEOMETRY if args[key] is not None}

    # A scenario refuses a spot that its prefix cannot hold, and here that is a finding.
    scenario = Scenario(**keys | {"elevation_deg": None, "physical": True})
    elevation = ELEVATION_DEG if keys["elevation_deg"] is None else keys["elevation_deg"]
    require_range("elevation_deg", elevation, 0, 90)
    spot = Spot(elevation, scenario.spot_radius_km, scenario.altitude_km, scenario.carrier_hz)
    if not spot.in_view:
        raise InputError(
            "the satellite is below the horizon for part of the spot: raise elevation_deg, or lower spot_radius_km"
        )
    table, messages = _table(budget, scenario, spot, satellites), _messages(budget, spot, satellites)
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
        f"elevation: the range is {spot.range_km:.0f} km. A packet is {scenario.packet_bits:.4g} bits in "
        f"{scenario.airtime_s * 1e3:.2f} ms."
    )
    shared = {"power, dBm": budget.power_dbm} | {f"{name}, dB": -loss for name, loss in budget.losses_db(spot).items()}
    rows = {label: [value] * len(satellites) for label, value in shared.items()} | {
        "G/T, dB/K": list(satellites.values()),
        "C/N0, dBHz": [budget.cn0_dbhz(spot, gt_db) for gt_db in satellites.values()],
        "Eb/N0, dB": [budget.ebn0_db(scenario, spot, gt_db) for gt_db in satellites.values()],
    }
    yield "\n" + " " * 18 + "".join(f"{name:>9}" for name in satellites)
    for label, values in rows.items():
        yield f"{label:<18}" + "".join(f"{value:z9.1f}" for value in values)


def _messages(budget: Budget, spot: Spot, satellites: dict[str, float]) -> Iterator[str]:
    yield (
        f"The shortest measured format that closes the link, losing at most {CLOSED_PERCENT:g}% of "
        f"{THRESHOLDS[0].format.max_bytes}-byte messages:"
    )
    for name, gt_db in satellites.items():
        cn0_dbhz = round(budget.cn0_dbhz(spot, gt_db), 1)  # as the table shows it
        format, needed = closing(cn0_dbhz) or THRESHOLDS[-1]
        named = f"{format.flags() or 'the default'} ({format.airtime_s:.2f} s)"
        if cn0_dbhz >= needed:
            yield f"  {name:<8} {named}, with {cn0_dbhz - needed:.1f} dB to spare"
        else:
            yield f"  {name:<8} none: {named} needs {needed - cn0_dbhz:.1f} dB more"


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
        yield f"The prefix of {scenario.prefix} samples is too short: these delays need --scenario.prefix={needed}."
