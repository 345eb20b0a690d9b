"""The stages around the layers of an unfolded receiver: its operator, its search and its readout."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from unfold.errors import InputError
from unfold.link.scenario import Scenario
from unfold.plugins import build_part
from unfold.receivers.readouts.interface import Readout
from unfold.sensing.interface import Search, Sensing
from unfold.sensing.paths.searches import PathSearch, SampleSearch
from unfold.sensing.paths.sensing import PathSensing
from unfold.sensing.taps.sensing import TapSearch, TapSensing

SEARCHES: dict[str, type[Search]] = {"taps": TapSearch, "paths": PathSearch, "samples": SampleSearch}
OPERATORS = tuple(SEARCHES)


class Stages(NamedTuple):
    """None leaves the choice to the receiver. A name is a user's class."""

    operator: str | None = None
    search: Search | str | None = None
    readout: Readout | str | None = None

    @property
    def reads(self) -> str:
        return "samples" if self.operator == "samples" else "y"

    def sensing(self, scenario: Scenario, slots: int, acquires_phi: bool = True, centres: bool = True) -> Sensing:
        search = self.search or SEARCHES[self.operator or "taps"](scenario)
        if isinstance(search, str):
            search = build_part(Search, search, (scenario,), {})
        for operator, kind in SEARCHES.items():
            if isinstance(search, kind) and (operator == "samples") != (self.operator == "samples"):
                raise InputError(f"the search {type(search).__name__} is for the operator `{operator}`")
        if self.operator in (None, "taps"):
            return TapSensing(scenario, search, slots, acquires_phi, centres)
        return PathSensing(scenario, search, slots, self.reads)

    def own_readout(self, scenario: Scenario) -> Readout | None:
        return build_part(Readout, self.readout, (scenario,), {}) if isinstance(self.readout, str) else self.readout


_CONFIGURED: ContextVar[Stages | None] = ContextVar("stages", default=None)


@contextmanager
def configured(stages: Stages) -> Iterator[None]:
    """Receivers that are built within this take these stages. So a user's constructor need not pass them on."""
    token = _CONFIGURED.set(stages)
    try:
        yield
    finally:
        _CONFIGURED.reset(token)


def chosen_stages(own: Stages, reads: str = "y") -> Stages:
    """Those of the config, and otherwise the receiver's `own`. A class that `reads` samples gets that operator."""
    operator, search, readout = (given or default for given, default in zip(_CONFIGURED.get() or own, own, strict=True))
    operator = operator or ("samples" if reads == "samples" else "taps")
    if operator not in OPERATORS:
        raise InputError(f"the operator must be one of {', '.join(OPERATORS)}, found {operator!r}")
    return Stages(operator, search, readout)  # type: ignore[arg-type]


def is_of_stage(weight: str) -> bool:
    """Whether a weight, by its name, comes and goes with the stages."""
    return weight.startswith(("head.", "readout.", "sensing.", "network.sensing."))
