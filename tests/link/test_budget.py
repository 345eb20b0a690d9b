import csv

import pytest

from tests.support import ROOT, unfold
from unfold import InputError
from unfold.link.message.thresholds import CLOSED_PERCENT, THRESHOLDS
from unfold.link.scenario import Scenario


@pytest.fixture
def budget(capsys):
    def run(*flags):
        unfold("budget", *flags)
        return capsys.readouterr().out

    return run


def row(text, label):
    return [float(word) for word in next(line for line in text.splitlines() if line.startswith(label))[18:].split()]


def test_the_four_3gpp_satellites(budget):
    text = budget()
    assert row(text, "free space") == [-159.1] * 4
    assert row(text, "Eb/N0") == [26.4, 20.4, 12.5, 6.7]
    assert "is long enough" in text


def test_30_degrees_is_the_half_power_edge_of_3gpps_beams(budget):
    text = budget()
    assert row(text, "edge Eb/N0")[2:] == [9.5, 3.7] and row(text, "edge C/N0")[2:] == [38.4, 32.6]
    assert "Set-4    none: the default (0.60 s) needs 0.7 dB more" in budget("--format.frames=4")
    assert row(budget("--beam_edge_db=0"), "edge C/N0") == row(text, "C/N0")
    for spot in ("--elevation_deg=30", "--spot_radius_km=109"):  # centred at 30 degrees, so its edge is further
        assert row(budget(spot), "edge C/N0")[3] == 31.9


@pytest.mark.parametrize(
    ("flags", "ebn0_db"),
    [
        (["--satellite=set3"], 12.5),
        (["--gt_db=-10.8", "--power_dbm=20", "--shadowing_db=0"], 14.5),
        (["--satellite=Set-3", "--elevation_deg=90"], 17.6),  # 600 km in place of 1075
        (["--satellite=3", "--scenario.elevation_deg=90", "--altitude_km=1200"], 11.5),
        (["--satellite=set-3", "--scenario.frames=16"], 15.5),
    ],
)
def test_each_setting_moves_ebn0_as_it_should(flags, ebn0_db, budget):
    assert row(budget(*flags), "Eb/N0") == [ebn0_db]


def test_it_names_the_message_format_that_closes_the_link(budget):
    text = budget()
    assert row(text, "C/N0")[2:] == [41.4, 35.6]
    assert "Set-2    --format.frames=1 (0.15 s), with" in text and "Set-3    the default (0.60 s), with 5.1" in text
    assert "Set-4    --format.frames=5 --format.code_rate=0.21 (0.85 s), with 1.8 dB" in text
    assert "yours    none: " in budget("--gt_db=-30")


def test_a_wide_spot_is_judged_by_its_edge(budget):
    spot = ["--carrier_hz=400e6", "--altitude_km=500", "--elevation_deg=90", "--spot_radius_km=1500", "--gt_db=-24"]
    text = budget(*spot, "--power_dbm=20")
    assert (row(text, "C/N0"), row(text, "edge C/N0")) == ([47.8], [34.6])  # 500 km and 1633 km
    assert "the default (0.60 s), with 1.3 dB" in text
    narrow = budget(*spot, "--format.spacing_hz=7500")
    assert "--format.frames=1 --format.spacing_hz=7500 (0.60 s), with" in narrow and "120 kHz wide" in narrow
    assert "not measured" in budget(*spot, "--format.frames=2") and "too fast" not in narrow
    assert "too fast" in budget("--format.spacing_hz=3750")


def test_the_formats_thresholds_are_the_measured_ones():
    with (ROOT / "docs/figures/messages.csv").open() as file:
        rows = [one for one in csv.DictReader(file) if one["group"] in ("table", "ebn0", "narrow")]
    for format, cn0_dbhz in THRESHOLDS.items():
        narrow, airtime_s = format.spacing_hz < 30e3, round(format.airtime_s, 3)
        own = [one for one in rows if (one["group"] == "narrow", float(one["airtime_s"])) == (narrow, airtime_s)]
        assert cn0_dbhz == min(float(one["cn0_dbhz"]) for one in own if float(one["lost_percent"]) <= CLOSED_PERCENT)


def test_it_names_the_shortest_prefix_that_the_simulator_takes(budget):
    needed = int(budget("--spot_radius_km=200").split("too short")[1].split("=")[1].strip(".\n"))
    Scenario(elevation_deg=30, spot_radius_km=200, prefix=needed)
    with pytest.raises(InputError, match=r"scenario\.prefix"):
        Scenario(elevation_deg=30, spot_radius_km=200, prefix=needed - 1)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--satellite=set-5"], "Set-4"),
        (["--satellite=set-1", "--gt_db=0"], "not both"),
        (["--elevation_deg=91"], "elevation_deg"),
        (["--elevation_deg=0"], "horizon"),
        (["--shadowing_db=-3"], "shadowing_db"),
    ],
)
def test_bad_settings_are_named(flags, cause, refused):
    assert cause in refused("budget", *flags)
