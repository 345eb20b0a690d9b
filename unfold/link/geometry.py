"""A spot beam under a circular orbit that passes over its centre. The Earth is a sphere and does not turn."""

import math
from typing import NamedTuple

import numpy as np

LIGHT_KM_PER_S = 299_792.458
EARTH_RADIUS_KM = 6371.0
EARTH_GM_KM3_PER_S2 = 398_600.4418
EQUATOR_KM_PER_S = 0.4651


class Sight(NamedTuple):
    """How the satellite sees some places."""

    delay_s: np.ndarray  # after the centre's
    doppler_hz: np.ndarray
    doppler_rate_hz_per_s: np.ndarray
    cosines: np.ndarray  # [..., 2], along the array's z (in the orbit's plane) and y (across it)


class Spot(NamedTuple):
    """A disc on the ground, whose centre sees the approaching satellite at `elevation_deg`."""

    elevation_deg: float
    radius_km: float
    altitude_km: float
    carrier_hz: float

    @property
    def orbit_km(self) -> float:
        return EARTH_RADIUS_KM + self.altitude_km

    @property
    def speed_km_per_s(self) -> float:
        return math.sqrt(EARTH_GM_KM3_PER_S2 / self.orbit_km)

    @property
    def central_angle(self) -> float:
        """Between the satellite and the spot's centre, as seen from the Earth's."""
        elevation = math.radians(self.elevation_deg)
        return math.acos(EARTH_RADIUS_KM / self.orbit_km * math.cos(elevation)) - elevation

    @property
    def range_km(self) -> float:
        """From the spot's centre to the satellite."""
        return self._range_km(self.central_angle)

    @property
    def edge_range_km(self) -> float:
        """From the spot's farthest point to the satellite."""
        return self._range_km(self.central_angle + self.radius_km / EARTH_RADIUS_KM)

    @property
    def in_view(self) -> bool:
        """Whether the satellite is above the horizon in all of the spot."""
        return self.central_angle + self.radius_km / EARTH_RADIUS_KM <= math.acos(EARTH_RADIUS_KM / self.orbit_km)

    @property
    def delay_bounds_s(self) -> tuple[float, float]:
        """The earliest and the latest arrival, after the centre's."""
        near, far = self._range_km(max(self.central_angle - self.radius_km / EARTH_RADIUS_KM, 0)), self.edge_range_km
        return (near - self.range_km) / LIGHT_KM_PER_S, (far - self.range_km) / LIGHT_KM_PER_S

    @property
    def horizon_doppler_hz(self) -> float:
        """A bound on the Doppler at any elevation, with room for the turning of the real Earth."""
        closing = self.speed_km_per_s * EARTH_RADIUS_KM / self.orbit_km + EQUATOR_KM_PER_S
        return closing / LIGHT_KM_PER_S * self.carrier_hz

    @property
    def steepest_rate_hz_per_s(self) -> float:
        """The Doppler rate of the satellite overhead, which is negative."""
        return float(self._replace(elevation_deg=90).sight(np.zeros(()), np.zeros(())).doppler_rate_hz_per_s)

    def sight(self, distance_km: np.ndarray, bearing: np.ndarray) -> Sight:
        """Places at a distance from the centre, along the ground. Bearing 0 is the way that the satellite flies."""
        # The centre is on the third axis, and the satellite flies along the first.
        arc, sin, cos = distance_km / EARTH_RADIUS_KM, math.sin(self.central_angle), math.cos(self.central_angle)
        place = np.stack([np.sin(arc) * np.cos(bearing), np.sin(arc) * np.sin(bearing), np.cos(arc)], axis=-1)
        satellite, velocity = self.orbit_km * np.array([-sin, 0, cos]), self.speed_km_per_s * np.array([cos, 0, sin])
        acceleration = -satellite * (self.speed_km_per_s / self.orbit_km) ** 2

        line = EARTH_RADIUS_KM * place - satellite
        distance = np.linalg.norm(line, axis=-1)
        closing = line @ velocity / distance
        closing_rate = (line @ acceleration - self.speed_km_per_s**2 + closing**2) / distance

        boresight = (np.array([0, 0, EARTH_RADIUS_KM]) - satellite) / self.range_km
        axes = np.array([[-boresight[2], 0, boresight[0]], [0, 1, 0]])
        per_speed = self.carrier_hz / LIGHT_KM_PER_S
        delay = (distance - self.range_km) / LIGHT_KM_PER_S
        return Sight(delay, closing * per_speed, closing_rate * per_speed, line @ axes.T / distance[..., None])

    def draw(self, rng: np.random.Generator, count: int) -> Sight:
        """Places that are uniform in the disc."""
        area, turn = rng.random((2, count))
        return self.sight(self.radius_km * np.sqrt(area), 2 * math.pi * turn)

    def _range_km(self, angle: float) -> float:
        return math.hypot(self.orbit_km - EARTH_RADIUS_KM * math.cos(angle), EARTH_RADIUS_KM * math.sin(angle))
