"""The spot against SGP4 over a flattened, turning Earth. It needs the `skyfield` extra: `make test-skyfield`."""

import math

import numpy as np
import pytest

from unfold.link.geometry import EARTH_GM_KM3_PER_S2, EARTH_RADIUS_KM, LIGHT_KM_PER_S, Spot

traffic = pytest.importorskip("skyfield.api")
sgp4 = pytest.importorskip("sgp4.api")
CARRIER_HZ = 2e9


def orbit(altitude_km, inclination_deg):
    """A satellite that crosses the equator at time 0, and a function from seconds to times."""
    elements, scale = sgp4.Satrec(), traffic.load.timescale(builtin=True)
    per_minute = 60 * math.sqrt(EARTH_GM_KM3_PER_S2 / (EARTH_RADIUS_KM + altitude_km) ** 3)
    elements.sgp4init(sgp4.WGS72, "i", 1, 27_000.0, 0, 0, 0, 0, 0, math.radians(inclination_deg), 0, per_minute, 0)
    satellite = traffic.EarthSatellite.from_satrec(elements, scale)
    return satellite, lambda seconds: satellite.epoch + np.asarray(seconds) / 86_400


def unit(vector):
    return vector / np.linalg.norm(vector)


@pytest.mark.parametrize(("altitude_km", "early_s"), [(600, 125), (600, 45), (600, 230), (1200, 250)])
def test_a_pass_of_a_polar_orbit(altitude_km, early_s):
    satellite, at = orbit(altitude_km, 90)
    overhead_s = 560  # near 35 degrees north, where the Earth has its mean radius
    now = at(overhead_s - early_s + np.array([-1, 0, 1]))
    centre, behind = (traffic.wgs84.subpoint_of(satellite.at(at(overhead_s + step))) for step in (0, -1))
    elevation = (satellite - centre).at(now[1]).altaz()[0].degrees
    spot = Spot(elevation, 110, traffic.wgs84.height_of(satellite.at(now[1])).km, CARRIER_HZ)

    def offset(place, east_km, north_km):
        north, east = np.degrees([north_km, east_km / math.cos(place.latitude.radians)]) / EARTH_RADIUS_KM
        return traffic.wgs84.latlon(place.latitude.degrees + north, place.longitude.degrees + east)

    east = (centre.longitude.radians - behind.longitude.radians) * math.cos(centre.latitude.radians)
    heading = math.atan2(east, centre.latitude.radians - behind.latitude.radians)
    bearings = np.arange(8) * math.pi / 4
    places = [offset(centre, 110 * math.sin(heading - turn), 110 * math.cos(heading - turn)) for turn in bearings]
    lines = np.array([(place - satellite).at(now).position.km.T for place in (centre, *places)])  # [place, time, xyz]
    ranges = np.linalg.norm(lines, axis=-1)
    boresight = unit(lines[0, 1])
    across = unit(np.cross(lines[1, 1], lines[5, 1]))
    axes = np.array([np.cross(boresight, across), across])

    ours, per_speed = spot.sight(np.full(8, 110.0), bearings), CARRIER_HZ / LIGHT_KM_PER_S
    # The turning Earth bends the ground track, which we take to be straight: most of what is left comes from that.
    assert spot.range_km == pytest.approx(ranges[0, 1], rel=0.003)
    np.testing.assert_allclose(ours.delay_s, (ranges[1:, 1] - ranges[0, 1]) / LIGHT_KM_PER_S, atol=6e-6)
    np.testing.assert_allclose(ours.doppler_hz, (ranges[1:, 0] - ranges[1:, 2]) / 2 * per_speed, atol=200)
    np.testing.assert_allclose(ours.doppler_rate_hz_per_s, -np.diff(ranges[1:], 2)[:, 0] * per_speed, rtol=0.02)
    np.testing.assert_allclose(ours.cosines, lines[1:, 1] @ axes.T / ranges[1:, 1, None], atol=0.003)


def test_the_doppler_bound_holds_against_the_earths_turning():
    satellite, at = orbit(600, 180)
    ranges = (satellite - traffic.wgs84.subpoint_of(satellite.at(at(0)))).at(at(np.arange(-400, 400))).distance().km
    fastest = np.abs(np.diff(ranges)).max() * CARRIER_HZ / LIGHT_KM_PER_S
    assert fastest == pytest.approx(Spot(30, 110, 600, CARRIER_HZ).horizon_doppler_hz, rel=0.005)
