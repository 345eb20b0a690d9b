"""From a device's power and a satellite's G/T to the Eb/N0 of a packet."""

import math
from dataclasses import dataclass, fields

from unfold.errors import require_range
from unfold.link.geometry import LIGHT_KM_PER_S, Spot
from unfold.link.scenario import Scenario

BOLTZMANN_DBM_PER_K_HZ = 10 * math.log10(1.380649e-23) + 30
ELEVATION_DEG = 30.0  # TR 36.763 puts the half-power edge of a beam here
# The peak G/T in dB/K, in the S band from 600 km: 3GPP TR 38.821 (sets 1 and 2) and TR 36.763 (sets 3 and 4).
SATELLITES = {"Set-1": 1.1, "Set-2": -4.9, "Set-3": -12.8, "Set-4": -18.6}


@dataclass(frozen=True)
class Budget:
    """The device's power, and the losses other than free-space loss. The defaults are from 3GPP.

    Args:
        power_dbm: The radiated power of the device, including its antenna gain, in dBm.
        scintillation_db: The ionospheric scintillation loss, in dB.
        atmosphere_db: The atmospheric absorption loss, in dB.
        polarisation_db: The loss between a linearly and a circularly polarised antenna, in dB.
        shadowing_db: The shadowing margin, in dB.
        beam_edge_db: How far the satellite's gain at the edge of its beam is below the peak, in dB.
    """

    power_dbm: float = 23.0
    scintillation_db: float = 2.2
    atmosphere_db: float = 0.1
    polarisation_db: float = 3.0
    shadowing_db: float = 3.0
    beam_edge_db: float = 3.0

    def __post_init__(self) -> None:
        for field in fields(self):
            require_range(field.name, getattr(self, field.name), -100 if field.name == "power_dbm" else 0, 200)

    def losses_db(self, spot: Spot) -> dict[str, float]:
        """Each loss at the spot's centre."""
        return {
            "free space": 20 * math.log10(4 * math.pi * spot.range_km * spot.carrier_hz / LIGHT_KM_PER_S),
            "scintillation": self.scintillation_db,
            "atmosphere": self.atmosphere_db,
            "polarisation": self.polarisation_db,
            "shadowing": self.shadowing_db,
        }

    def cn0_dbhz(self, spot: Spot, gt_db: float) -> float:
        """The received power over the noise density, at the spot's centre and the beam's peak gain."""
        return self.power_dbm - sum(self.losses_db(spot).values()) + gt_db - BOLTZMANN_DBM_PER_K_HZ

    def edge_cn0_dbhz(self, spot: Spot, gt_db: float) -> float:
        """The same at the spot's farthest point, which is taken as the edge of the beam."""
        return self.cn0_dbhz(spot, gt_db) - self.beam_edge_db - 20 * math.log10(spot.edge_range_km / spot.range_km)

    def ebn0_db(self, scenario: Scenario, spot: Spot, gt_db: float) -> float:
        """The value for `Scenario.ebn0_db`, at the beam's peak gain."""
        return self.cn0_dbhz(spot, gt_db) - bit_rate_db(scenario)


def bit_rate_db(scenario: Scenario) -> float:
    """C/N0 less a packet's Eb/N0."""
    return 10 * math.log10(scenario.packet_bits / scenario.airtime_s)


def spot_of(scenario: Scenario) -> Spot:
    """The scenario's spot or, if it has none, the one that it would have at the usual elevation."""
    return scenario.spot or Spot(ELEVATION_DEG, scenario.spot_radius_km, scenario.altitude_km, scenario.carrier_hz)
