"""How the scenario varies from one training burst to the next."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, get_args, get_type_hints

import numpy as np

from unfold.errors import InputError, naming, require_range
from unfold.link.scenario import Scenario

Ranges = Mapping[str, Sequence[float]]

TYPES = {name: get_args(hint) or (hint,) for name, hint in get_type_hints(Scenario).items()}
# The receiver is built for these, or a batch shares them through its codebook.
SIZES = ("devices", "delay_bins", "doppler_bins", "frames", "spacing_hz", "prefix", "array_z", "array_y")
FIXED = (*SIZES, "alphabet", "pilots", "codes", "channel")
NOISE_KEYS = ("ebn0_db", "cn0_dbhz")  # either one replaces snr_db


class Case(NamedTuple):
    share: float
    changes: dict[str, Any]
    ranges: Ranges


class Variation:
    """Draws a burst's scenario: `ranges`, then `shares` of true, then `more_ranges`, then one of the `cases`."""

    def __init__(
        self,
        scenario: Scenario,
        ranges: Ranges,
        shares: Mapping[str, float],
        more_ranges: Ranges,
        cases: Sequence[Mapping[str, Any]],
    ) -> None:
        self.scenario, self.ranges, self.shares, self.more_ranges = scenario, ranges, shares, more_ranges
        for name, share in shares.items():
            require_range(f"data.{name}_share", share, 0, 1)
        for name in ranges.keys() & more_ranges.keys():
            raise InputError(f"data.{name} and data.ranges.{name} are both given: keep one")
        _check_ranges("data", scenario, ranges)
        _check_ranges("data.ranges", scenario, more_ranges)
        self.cases = _cases(scenario, cases)
        noise = [self._noise_keys(case) for case in self.cases]
        if any(len(keys) > 1 for keys in noise):
            raise InputError("data.ranges and data.cases would give a burst both ebn0_db and cn0_dbhz: set one to null")
        if any("snr_db" in keys for keys in (ranges, more_ranges)) and all(noise):
            (key,) = noise[0]
            raise InputError(f"a range of snr_db would do nothing, since {key} replaces it: use data.ranges.{key}")

    @property
    def fixes_noise(self) -> bool:
        """Whether every burst's noise is fixed, and so does not follow the power that was sent."""
        return self.scenario.fixed_noise_variance is not None and all(map(self._noise_keys, self.cases))

    def draw(self, rng: np.random.Generator) -> Scenario:
        changes = _draw(rng, self.ranges)
        changes |= {name: bool(rng.random() < share) for name, share in self.shares.items()}
        changes |= _draw(rng, self.more_ranges)
        case = self.cases[rng.choice(len(self.cases), p=[case.share for case in self.cases])]
        return replace(self.scenario, **changes | case.changes | _draw(rng, case.ranges))

    def _noise_keys(self, case: Case) -> list[str]:
        settings = {**vars(self.scenario), **self.more_ranges, **case.changes, **case.ranges}
        return [key for key in NOISE_KEYS if settings[key] is not None]


def _draw(rng: np.random.Generator, ranges: Ranges) -> dict[str, Any]:
    return {
        name: rng.uniform(low, high) if float in TYPES[name] else int(rng.integers(int(low), int(high) + 1))
        for name, (low, high) in ranges.items()
    }


def _cases(scenario: Scenario, given: Sequence[Mapping[str, Any]]) -> list[Case]:
    """What the shares leave goes evenly to the cases that have none, or else to the scenario as it is."""
    for index, case in enumerate(given):
        require_range(f"data.cases[{index}].share", case.get("share", 0), 0, 1)
    left, unshared = 1 - sum(case.get("share", 0) for case in given), sum("share" not in case for case in given)
    if left < (1e-9 if unshared else -1e-9):
        rest = ", which leaves nothing for the cases without a share" if unshared else ""
        raise InputError(f"the shares of data.cases are probabilities, but add up to {1 - left:g}{rest}")
    cases = [] if unshared or left < 1e-9 else [Case(left, {}, {})]
    for index, case in enumerate(given):
        where, ranges = f"data.cases[{index}]", case.get("ranges") or {}
        changes = {key: value for key, value in case.items() if key not in ("share", "ranges")}
        _check_ranges(f"{where}.ranges", _changed(where, scenario, changes), ranges)
        cases.append(Case(case["share"] if "share" in case else left / unshared, changes, ranges))
    return cases


def _check_ranges(where: str, scenario: Scenario, ranges: Ranges) -> None:
    """Both ends must make a scenario."""
    if not isinstance(ranges, Mapping):
        raise InputError(f"{where} must give [low, high] for each key, found {ranges!r}")
    for name, bounds in ranges.items():
        if name in TYPES and not {int, float} & set(TYPES[name]):
            raise InputError(f"{where}.{name} is not a number, so it has no range: list its values in data.cases")
        is_pair = isinstance(bounds, list | tuple) and [isinstance(one, int | float) for one in bounds] == [True] * 2
        if not is_pair or bounds[0] > bounds[1]:
            raise InputError(f"{where}.{name} must be [low, high], found {bounds!r}")
        for bound in bounds:
            _changed(f"{where}.{name}", scenario, {name: int(bound) if bound % 1 == 0 else bound})


def _changed(where: str, scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    with naming(where):
        for name, value in changes.items():
            if name not in TYPES:
                raise InputError(f"{name!r} is not a key of the scenario")
            if name in FIXED:
                raise InputError(f"{name} cannot vary, because all bursts use the same receiver and the same codebook")
            if TYPES[name] == (bool,) and not isinstance(value, bool):
                raise InputError(f"{name} must be true or false, found {value!r}")
        return replace(scenario, **changes)
