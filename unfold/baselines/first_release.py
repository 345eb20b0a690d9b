"""The constants that the paper's receivers had in the first release. Its sweep folders resume with them."""

from typing import Any

from unfold.link.scenario import Scenario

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
