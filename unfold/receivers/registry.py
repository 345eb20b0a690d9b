"""A learned receiver's description, as checkpoints and exports store it. Only this module knows the kinds."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from inspect import signature
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from unfold.errors import InputError, require_count
from unfold.link.scenario import Scenario
from unfold.plugins import build_part, instantiate, names_a_class, require_choice
from unfold.receivers.engine import Engine
from unfold.receivers.interface import Receiver
from unfold.receivers.mp_gamp.attention import AttentionReceiver
from unfold.receivers.mp_gamp.config import NetworkConfig
from unfold.receivers.mp_gamp.head.heads import HeadConfig
from unfold.receivers.mp_gamp.receiver import UnrolledReceiver
from unfold.receivers.refined.receiver import PathConfig, RefinedReceiver
from unfold.receivers.soft_ic import SoftIc
from unfold.receivers.stages import GENIE, OPERATORS, Stages
from unfold.receivers.textbook.lamp import Lamp
from unfold.receivers.textbook.lista import Lista
from unfold.receivers.textbook.oamp import Oamp
from unfold.receivers.unfolded import UnfoldedReceiver
from unfold.receivers.whole import Whole, WholeConfig


@dataclass(frozen=True)
class ModelSpec:
    """All that is needed to build a receiver.

    Args:
        scenario: The link.
        kind: The receiver. `unrolled` is message passing followed by a head, and `attention` adds a learned denoiser to
            it. `lista`, `lamp` and `oamp` are the textbook networks. `refined` estimates the paths. `soft-ic` and
            `whole` use every raw sample. Your own subclass of `Receiver` is FILE.py:Class or module:Class.
        network: The settings of the layers of `unrolled` and `attention`.
        head: The settings of the head of `unrolled` and `attention`.
        paths: The settings of `refined`.
        args: Further arguments of the constructor, for `attention`, `soft-ic`, a textbook network or your own class.
        whole: The settings of `whole`.
        operator: The physics of an unfolded receiver. `taps` is the paper's model. `paths` reads y and models real
            paths. `beams` does so on every raw sample, and `samples` keeps all angles and Doppler bins as well.
        search: Your own subclass of `Search`, for an unfolded receiver. Give it as you would give `kind`. `genie`
            is told the true paths.
        readout: Your own subclass of `Readout`, for an unfolded receiver. Give it as you would give `kind`.
        beams: A fixed number of beams for the operator `beams`. By default, each burst has as many as it needs.
        learn_amplifier: Model the devices' amplifier by a curve that trains without labels. It needs real paths.
        trained_layers: Decode without gradients, and train through only this many last layers, which then run once
            more. Memory does not grow with the depth.
    """

    scenario: Scenario = field(default_factory=Scenario)
    kind: str = "unrolled"
    network: NetworkConfig = field(default_factory=NetworkConfig)
    head: HeadConfig = field(default_factory=HeadConfig)
    paths: PathConfig = field(default_factory=PathConfig)
    args: dict[str, Any] = field(default_factory=dict)
    whole: WholeConfig = field(default_factory=WholeConfig)
    operator: str | None = None
    search: str | None = None
    readout: str | None = None
    beams: int | None = None
    learn_amplifier: bool = False
    trained_layers: int | None = None

    def __post_init__(self) -> None:
        kind = require_choice("model.kind", self.kind, tuple(KINDS), {})
        if kind in KINDS and not KINDS[kind].takes_args:
            require_choice("model.kind", kind, tuple(KINDS), self.args)
        object.__setattr__(self, "kind", kind)
        if self.operator not in (None, *OPERATORS):
            raise InputError(f"model.operator must be one of {', '.join(OPERATORS)}, found {self.operator!r}")
        require_choice("model.search", self.search, (None, GENIE), {})
        require_count("model.beams", 1 if self.beams is None else self.beams, 1, self.scenario.antennas)
        require_count("model.trained_layers", 1 if self.trained_layers is None else self.trained_layers)
        require_choice("model.readout", self.readout, (None,), {})

    @property
    def classes(self) -> list[str]:
        """The users' classes that `build` may import."""
        names = (self.kind, self.head.kind, self.network.layer, self.network.denoiser, self.search, self.readout)
        return [name for name in names if name and names_a_class(name)]

    @property
    def adds_weights(self) -> bool:
        """Whether a shipped model can start only some of the weights."""
        return bool(self.classes) or self.kind == "attention"

    @property
    def unread(self) -> dict[str, str]:
        """The sections that this kind ignores, each with the reason."""
        kind = KINDS.get(self.kind)
        read = [*(kind.sections if kind else ()), *(["args"] if kind is None or kind.takes_args else [])]
        reason = f"{self.kind} reads only {' and '.join(f'model.{name}' for name in read)}"
        return {name: reason for name in SECTIONS if name not in ("scenario", *read)}

    @property
    def stages(self) -> dict[str, Any]:
        """Those that are set, and so replace the receiver's own."""
        return {name: getattr(self, name) for name in Stages._fields if getattr(self, name)}

    def build(self) -> Receiver:
        if self.kind in KINDS:
            receiver = KINDS[self.kind].build(self)
        else:
            receiver = build_part(Receiver, self.kind, (self.scenario,), self.args)
        if isinstance(receiver, UnfoldedReceiver):
            if self.stages:
                receiver.use_stages(receiver.stages._replace(**self.stages))
            if receiver.head_widths is not None and (receiver.operator == "taps" or receiver.stages.readout):
                raise InputError("head_widths is for the readout of real paths")
            receiver.trained_layers = self.trained_layers
        elif self.learn_amplifier or self.trained_layers:
            raise InputError(f"model.learn_amplifier and model.trained_layers are not for {self.kind}: use soft-ic")
        if isinstance(receiver, Engine):
            receiver.require_decodable()
            receiver.warn_of_sizes(self.scenario.frames, self.scenario.doppler_bins, self.scenario.delay_bins)
        elif self.stages:
            given = ", ".join(f"model.{name}" for name in self.stages)
            raise InputError(f"{self.kind} is not an unfolded receiver, so it takes no {given}")
        _BUILT[receiver] = self
        return receiver

    def with_slots(self, slots: int) -> "ModelSpec":
        """The same weights with more or less room: device slots for `refined` and `whole`, tap slots for the others."""
        require_count("slots", slots, 1, 1000)
        if self.kind not in KINDS:
            raise InputError(f"slots: {self.kind} has no slots that can be set")
        return KINDS[self.kind].with_slots(self, slots)

    def without_stopping(self) -> "ModelSpec":
        """The same weights with every layer run, since no export format can stop each burst on its own."""
        return replace(self, network=replace(self.network, tolerance=None, rest=0, warm_up=0, predict_undamped=False))

    def to_dict(self) -> dict[str, Any]:
        """Built-in types only, so that `weights_only=True` can load it."""
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "ModelSpec":
        """Keys that an earlier format lacks take their defaults."""
        return cls(**{key: SECTIONS[key](**value) if key in SECTIONS else value for key, value in stored.items()})


_BUILT = WeakKeyDictionary[Receiver, ModelSpec]()


def spec_of(receiver: Receiver) -> ModelSpec | None:
    """What a receiver was built from, so that it can be built again for another link."""
    return _BUILT.get(receiver)


class Kind(NamedTuple):
    build: Callable[[ModelSpec], Receiver]
    with_slots: Callable[[ModelSpec, int], ModelSpec]
    takes_args: bool = False
    sections: tuple[str, ...] = ()  # those that `build` reads, beside the scenario


def _with_slots(spec: ModelSpec, slots: int) -> ModelSpec:
    return replace(spec, network=replace(spec.network, slots=slots))


def _unfolded(receiver: type[UnfoldedReceiver]) -> Kind:
    def build(spec: ModelSpec) -> Receiver:
        known = [name for name in list(signature(UnfoldedReceiver).parameters)[1:] if name not in Stages._fields]
        if unknown := [name for name in spec.args if name not in known]:
            raise InputError(f"model.args: {spec.kind} takes {', '.join(known)}; found {', '.join(unknown)}")
        require_count("model.args.layers", spec.args.get("layers", 1), 1, 1000)
        return receiver(spec.scenario, **spec.args)

    return Kind(build, lambda spec, slots: replace(spec, args=spec.args | {"slots": slots}), takes_args=True)


SECTIONS: dict[str, Any] = {
    "scenario": Scenario,
    "network": NetworkConfig,
    "head": HeadConfig,
    "paths": PathConfig,
    "whole": WholeConfig,
}
KINDS = {
    "unrolled": Kind(
        lambda spec: UnrolledReceiver(spec.scenario, spec.network, spec.head, Stages(**spec.stages)),
        _with_slots,
        sections=("network", "head"),
    ),
    "attention": Kind(
        lambda spec: instantiate(
            AttentionReceiver, "attention", (spec.scenario, spec.network, spec.head, Stages(**spec.stages)), spec.args
        ),
        _with_slots,
        takes_args=True,
        sections=("network", "head"),
    ),
    "lista": _unfolded(Lista),
    "lamp": _unfolded(Lamp),
    "oamp": _unfolded(Oamp),
    "soft-ic": _unfolded(SoftIc),
    "refined": Kind(
        lambda spec: RefinedReceiver(spec.scenario, spec.paths),
        lambda spec, slots: replace(
            spec, paths=replace(spec.paths, devices=slots, candidates=max(spec.paths.candidates, slots // 2))
        ),
        sections=("paths",),
    ),
    "whole": Kind(
        lambda spec: Whole(spec.scenario, spec.whole),
        lambda spec, slots: replace(spec, whole=replace(spec.whole, slots=slots)),
        sections=("whole",),
    ),
}
