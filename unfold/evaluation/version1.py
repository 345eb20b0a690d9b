"""Format version 1 of sweep folders. A folder keeps its format, so that no row of results mixes two definitions.

Version 1 counts no packets, runs the paper's receivers with the constants that they had then, and scores only the
channel of the devices that they call active.
"""

from collections.abc import Mapping
from typing import Any

from unfold.link.scenario import Scenario
from unfold.receivers.detection import Detection, of_active_devices

UNCOUNTED: dict[str, Any] = dict.fromkeys(("lost_packets", "missed_packets", "false_packets", "notes"))

ALGORITHM_1 = {"damping": 0.5, "alpha": 4.0, "beta": 0.15, "evidence_temperature": 1.0, "symbol_temperature": 2.0}
ALGORITHM_1 |= {"start_mixture": 0.7, "pseudo_count": 1.0, "activity_threshold": 3.0, "tolerance": 2e-4}
ALGORITHM_1 |= {"unit_gain": False, "rest": 0, "warm_up": 0}
OFF_GRID = {"damping": 0.4, "evidence_temperature": 0.35, "pseudo_count": 20.0, "activity_threshold": 4.0}
OFF_GRID |= {"tolerance": 3e-3, "phi_taps": 32}
PRINTED = {"damping": 0.3, "evidence_temperature": 0.4, "phi_taps": 32}
GMMV = {"start_rate": 0.0014, "variance_floor": 25.0, "noise_by_column": True, "damping": 0.3, "iterations": 50}
GMMV |= {"activity_threshold": 8.0, "detector_damping": 0.7}
CONVSBL = {"a": 1.0, "b": 1e-2, "beta": 0.001, "doppler_beta": 0.001, "damping": 0.7, "iterations": 150}
CONVSBL |= {"activity_threshold": 2.5, "detector_damping": 0.6}


def first_release_constants(name: str, scenario: Scenario) -> dict[str, Any]:
    changes = {} if scenario.on_grid else PRINTED if name == "mrf-mp-gamp-printed" else OFF_GRID
    constants = {"gmmv-amp+gamp": GMMV, "convsbl-gamp+mp": CONVSBL}.get(name, ALGORITHM_1 | changes)
    head = {"cnn": "paper-head-v1"} if name == "mrf-mp-gamp-cnn" else {}
    return constants | {"energy_threshold": 0.0, "predict_undamped": False} | head


def blanked(detection: Detection) -> Detection:
    """The result with the channel of its active devices alone."""
    taps, channel = of_active_devices(detection.taps, detection.channel, detection.active)
    return detection._replace(taps=taps, channel=channel)


def comparable_settings(asked: Mapping[str, Any], stored: Mapping[str, Any]) -> dict[str, Any]:
    """Flat settings without the revisions of built-in receivers, which version 1 did not store."""
    return {key: value for key, value in asked.items() if key in stored or not key.startswith("weights.")}


def resuming_notice(has_dense_receivers: bool) -> str:
    earlier = ", and continues with the earlier versions of the paper's receivers" if has_dense_receivers else ""
    return (
        f"this sweep was started by a release that did not count packet errors{earlier}. To start a new sweep, choose "
        "another --out"
    )
