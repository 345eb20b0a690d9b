"""The description of a learned receiver, as checkpoints and exported files store it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from unfold.detector.heads import HeadConfig
from unfold.detector.unrolled import UnrolledReceiver
from unfold.errors import InputError, require_count
from unfold.link.scenario import Scenario
from unfold.receiver.network import NetworkConfig
from unfold.receiver.paths.network import PathConfig, RefinedReceiver

LearnedReceiver = UnrolledReceiver | RefinedReceiver


@dataclass(frozen=True)
class ModelSpec:
    """All that is needed to build a receiver. `unrolled` reads `network` and `head`; `refined` reads `paths`."""

    scenario: Scenario = field(default_factory=Scenario)
    kind: str = "unrolled"
    network: NetworkConfig = field(default_factory=NetworkConfig)
    head: HeadConfig = field(default_factory=HeadConfig)
    paths: PathConfig = field(default_factory=PathConfig)

    def __post_init__(self) -> None:
        if self.kind not in ("unrolled", "refined"):
            raise InputError(f"model.kind must be unrolled or refined, found {self.kind!r}")

    def build(self) -> LearnedReceiver:
        if self.kind == "unrolled":
            return UnrolledReceiver(self.scenario, self.network, self.head)
        return RefinedReceiver(self.scenario, self.paths)

    def with_slots(self, slots: int) -> "ModelSpec":
        """The same weights with more or less room: device slots for `refined`, tap slots for `unrolled`."""
        require_count("slots", slots, 1, 1000)
        if self.kind == "unrolled":
            return replace(self, network=replace(self.network, taps=slots))
        return replace(
            self, paths=replace(self.paths, devices=slots, candidates=max(self.paths.candidates, slots // 2))
        )

    def to_dict(self) -> dict[str, Any]:
        """Built-in types only, so that `weights_only=True` can load it."""
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "ModelSpec":
        return cls(
            Scenario(**stored["scenario"]),
            stored["kind"],
            NetworkConfig(**stored["network"]),
            HeadConfig(**stored["head"]),
            PathConfig(**stored["paths"]),
        )
