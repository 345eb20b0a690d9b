"""The stages around the layers of an unfolded receiver: its operator, its search and its readout."""

from typing import NamedTuple

from unfold.errors import InputError
from unfold.link.scenario import Scenario
from unfold.plugins import build_part
from unfold.receivers.readouts.interface import Readout
from unfold.sensing.genie import GenieSearch
from unfold.sensing.interface import Search, Sensing
from unfold.sensing.paths.searches import PathSearch, SampleSearch
from unfold.sensing.paths.sensing import PathSensing
from unfold.sensing.taps.sensing import TapSearch, TapSensing

SEARCHES: dict[str, type[Search]] = {
    "taps": TapSearch,
    "paths": PathSearch,
    "samples": SampleSearch,
    "beams": SampleSearch,
}
OPERATORS = tuple(SEARCHES)
GENIE = "genie"  # the name of `GenieSearch`


class Stages(NamedTuple):
    """Without a search or a readout, the operator's own is used. A name is a user's class."""

    operator: str = "taps"
    search: Search | str | None = None
    readout: Readout | str | None = None
    beams: int | None = None
    learn_amplifier: bool = False

    @property
    def reads(self) -> str:
        return "y" if self.operator in ("taps", "paths") else "samples"

    def sensing(
        self, scenario: Scenario, slots: int | None, acquires_phi: bool = True, centres: bool = True
    ) -> Sensing:
        if self.operator not in OPERATORS:
            raise InputError(f"the operator must be one of {', '.join(OPERATORS)}, found {self.operator!r}")
        if self.beams is not None and self.operator != "beams":
            raise InputError(f"model.beams is for the operator `beams`, but the operator is `{self.operator}`")
        search = self.search or SEARCHES[self.operator](scenario)
        if isinstance(search, str):
            search = GenieSearch(scenario) if search == GENIE else build_part(Search, search, (scenario,), {})
        for operator, kind in SEARCHES.items():
            if isinstance(search, kind) and Stages(operator).reads != self.reads:
                raise InputError(f"the search {type(search).__name__} is for the operator `{operator}`")
        if self.operator == "taps":
            if self.learn_amplifier:
                raise InputError("model.learn_amplifier needs real paths: set model.operator=beams")
            return TapSensing(scenario, search, slots, acquires_phi, centres)
        return PathSensing(scenario, search, slots, self.operator, self.beams, self.learn_amplifier)

    def own_readout(self, scenario: Scenario) -> Readout | None:
        return build_part(Readout, self.readout, (scenario,), {}) if isinstance(self.readout, str) else self.readout


def is_of_stage(weight: str) -> bool:
    """Whether a weight, by its name, comes and goes with the stages."""
    return weight.startswith(("head.", "readout.", "sensing.", "network.sensing."))
