"""Receivers by name, and the right kind of burst for each."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from unfold.errors import InputError, one_line
from unfold.evaluation.loaded import for_link
from unfold.evaluation.stored_set import StoredSet
from unfold.evaluation.version1 import blanked, first_release_constants
from unfold.io.checkpoint import load_receiver, locate
from unfold.io.user_code import digest
from unfold.link.bursts import Bursts, Simulator, Truth
from unfold.link.direct import is_exact
from unfold.link.draw import Transmission
from unfold.link.scenario import Scenario
from unfold.link.two_phase import two_phase_codes, two_phase_y
from unfold.plugins import load_class, names_a_class
from unfold.receivers.baselines.oracles import Genie, OracleLmmse
from unfold.receivers.baselines.own_estimate import with_whole_channel
from unfold.receivers.baselines.paper import MrfMpGamp
from unfold.receivers.baselines.two_phase import (
    CONVSBL_PUBLISHED,
    GMMV_PUBLISHED,
    TwoPhaseReceiver,
    convsbl_gamp,
    gmmv_amp,
)
from unfold.receivers.baselines.whole_genie import GenieOfUnknownGain, WholeGenie
from unfold.receivers.detection import Beliefs, Detection
from unfold.receivers.interface import Receiver
from unfold.receivers.mp_gamp.head.heads import Head


class TwoSteps(NamedTuple):
    """A receiver in two steps. Those with the same `key` take the same first one, so a sweep runs it once."""

    key: str
    first: Callable[[Tensor, Tensor], Any]
    second: Callable[[Any], Detection]


class ReceiverUnderTest(NamedTuple):
    """A receiver as a sweep runs it."""

    receiver: Receiver
    stages: TwoSteps | None = None
    reveal: Callable[[list[Transmission], Truth], None] | None = None  # only oracles and genies have one

    @property
    def model(self) -> Any:
        """The receiver without our wrapper."""
        return self.receiver.decode if isinstance(self.receiver, Adapter) else self.receiver


class Adapter(Receiver):
    """Any callable of a user's, from (y, codes) to a `Detection`. With `reads = "samples"` it gets those instead."""

    takes_complex_alphabet = True  # that is the callable's to judge

    def __init__(self, scenario: Scenario, decode: Callable[[Tensor, Tensor], Detection]) -> None:
        super().__init__(scenario)
        self.decode, self.reads = decode, getattr(decode, "reads", "y")

    def forward(self, signal: Tensor, codes: Tensor) -> Detection:
        result = self.decode(signal, codes)
        self.estimates_channel = getattr(self.decode, "estimates_channel", True)
        return result

    def beliefs(self, signal: Tensor, codes: Tensor, /) -> Beliefs:
        return getattr(self.decode, "beliefs", super().beliefs)(signal, codes)

    def compile_kernels(self) -> None:
        getattr(self.decode, "compile_kernels", super().compile_kernels)()


def _algorithm_1(
    scenario: Scenario, printed: bool = False, cnn: str | None = None, **constants: Any
) -> ReceiverUnderTest:
    head = cast(Head, load_receiver(cnn, **vars(scenario))[0].head) if cnn else None
    receiver = MrfMpGamp(scenario, printed, head, **constants)
    return ReceiverUnderTest(receiver, TwoSteps(f"printed={printed}", receiver.estimate, receiver.detect))


def _two_phase(build: Callable[..., TwoPhaseReceiver], scenario: Scenario, **constants: Any) -> ReceiverUnderTest:
    receiver = build(scenario, **constants)
    settings = {key: part.default for key, part in signature(build).parameters.items() if key != "scenario"} | constants
    receiver.settings, key = settings, f"{build.__name__}({settings})"
    return ReceiverUnderTest(
        receiver, TwoSteps(key, receiver.first_phase, lambda first: with_whole_channel(receiver.second_phase(*first)))
    )


def _told(genie: Genie) -> ReceiverUnderTest:
    return ReceiverUnderTest(genie, reveal=genie.reveal)


DENSE: dict[str, Callable[..., ReceiverUnderTest]] = {
    "mrf-mp-gamp": _algorithm_1,
    "mrf-mp-gamp-printed": partial(_algorithm_1, printed=True),
    "mrf-mp-gamp-cnn": partial(_algorithm_1, cnn="paper-head"),
    "convsbl-gamp+mp": partial(_two_phase, convsbl_gamp),
    "convsbl-published": partial(_two_phase, convsbl_gamp, **CONVSBL_PUBLISHED),
    "gmmv-amp+gamp": partial(_two_phase, gmmv_amp),
    "gmmv-published": partial(_two_phase, gmmv_amp, **GMMV_PUBLISHED),
}
# Raise this when their results change, so that no sweep resumes across the change.
DENSE_REVISION = "revision 3"
BUILT_IN: dict[str, Callable[..., ReceiverUnderTest]] = DENSE | {
    "oracle-lmmse": lambda scenario: _told(OracleLmmse(scenario)),
    "genie": lambda scenario: _told(Genie(scenario)),
    "whole-genie": lambda scenario: _told(WholeGenie(scenario)),
    "whole-genie-unknown-gain": lambda scenario: _told(GenieOfUnknownGain(scenario)),
}
UNTRAINED = "@untrained"  # after a model's name, for the weights with which its training starts
SUFFIXES = re.compile(r"(@[a-z]+)*$")  # that one, or an operator such as @samples
LAST = "checkpoints/last.ckpt"  # in a run's folder
FAILED = "failed with"  # starts the reason of a receiver that did not refuse the link, but raised another error


def build_under_test(
    name: str, scenario: Scenario, allow_import: bool = False, first_release: bool = False
) -> ReceiverUnderTest:
    """A built-in name, a shipped model, a checkpoint, a run's folder, or a class as FILE.py:Class or module:Class.

    With `first_release`, the paper's receivers are those with which a sweep folder of the first format was begun.
    """
    if first_release and name in DENSE:
        receiver, stages, _ = DENSE[name](scenario, **first_release_constants(name, scenario))
        key, first, second = cast(TwoSteps, stages)
        tested = ReceiverUnderTest(receiver, TwoSteps(key, first, lambda halfway: blanked(second(halfway))))
    elif name in BUILT_IN:
        tested = BUILT_IN[name](scenario)
    elif names_a_class(name):
        with _same_random_weights():
            tested = ReceiverUnderTest(Adapter(scenario, load_class(name)(scenario)))
    else:
        receiver, spec = load_receiver(model_of(name), allow_import=allow_import, **vars(scenario))
        if UNTRAINED in split_suffixes(name)[1]:
            with _same_random_weights():
                receiver = spec.build().requires_grad_(False)
        tested = ReceiverUnderTest(receiver)
    return _ready(name, tested, scenario)


def loaded_under_test(label: str, given: Any, scenario: Scenario) -> ReceiverUnderTest:
    """A class, a model or a function that is given as a Python object."""
    with _same_random_weights():
        model = for_link(label, given, scenario)
    return _ready(
        label, ReceiverUnderTest(model if isinstance(model, Receiver) else Adapter(scenario, model)), scenario
    )


@contextmanager
def _same_random_weights() -> Iterator[None]:
    """So that every process, and a resumed run, builds the same receiver."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        yield


def _ready(name: str, tested: ReceiverUnderTest, scenario: Scenario) -> ReceiverUnderTest:
    if tested.receiver.reads not in ("y", "samples", "two_phase"):
        raise InputError(f"{name}: `reads` must be 'y' or 'samples', found {tested.receiver.reads!r}")
    if tested.receiver.reads == "two_phase" and not is_exact(scenario):
        raise InputError(
            f"{name}: a two-phase burst cannot have dilation, an amplifier, phase noise, a tone, DC or interferers"
        )
    tested.receiver.eval()
    return tested


def fingerprint(name: str) -> str:
    """A digest of a receiver's weights, so that a sweep does not resume with others. Empty if it has none."""
    if name in DENSE:
        return DENSE_REVISION
    if name in BUILT_IN or names_a_class(name):
        return ""
    return digest([checkpoint_of(name).read_bytes()])


def inputs_for(
    tested: ReceiverUnderTest,
    simulator: Simulator | StoredSet,
    indices: Sequence[int],
    bursts: Bursts,
    samples: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The signal and codes that a receiver reads for these bursts, whose `samples` are drawn here unless given.

    Only a genie or an oracle is told more.
    """
    if tested.reveal:
        tested.reveal([simulator.transmission(index) for index in indices], bursts.truth)
    if tested.receiver.reads == "y":
        return bursts.y.clone(), bursts.codes.clone()  # a user's receiver may work in place
    if tested.receiver.reads == "samples":
        signal = torch.cat([simulator.sampled(index).samples for index in indices] if samples is None else [samples])
        return signal, bursts.codes.clone()
    assert isinstance(simulator, Simulator)
    codes, variances = two_phase_codes(simulator), bursts.truth.noise_variance.tolist()
    return torch.cat([two_phase_y(simulator, codes, *pair) for pair in zip(indices, variances, strict=True)]), codes


def checked(name: str, result: Sequence[Any], bursts: Bursts) -> Detection:
    """A receiver's five outputs on the CPU. Wrong shapes would broadcast into wrong scores, so they are refused."""
    if not isinstance(result, Sequence) or len(result) < 5:
        raise InputError(f"{name}: must return a Detection, found {type(result).__name__}")
    detection, truth = (
        Detection._make([*(torch.as_tensor(part).cpu() for part in result[:5]), None, None]),
        bursts.truth,
    )
    taps = (len(truth.active), *detection.taps.shape[-1:])
    channel = (*taps, *truth.response.shape[2:], truth.signature.shape[-1])
    for key, shape in {
        "active": truth.active.shape,
        "symbols": truth.symbols.shape,
        "taps": taps,
        "channel": channel,
    }.items():
        if getattr(detection, key).shape != shape:
            raise InputError(
                f"{name}: {key} should have shape {list(shape)}, found {list(getattr(detection, key).shape)}"
            )
    if any(len(row[row >= 0].unique()) < len(row[row >= 0]) for row in detection.taps):
        raise InputError(f"{name}: the result lists a tap twice. Sum the paths that share a tap into one slot")
    return detection


@contextmanager
def noting_failure(name: str, reasons: dict[str, str]) -> Iterator[None]:
    """A user's receiver may raise anything on a link that it was not written for. The others should still run."""
    try:
        yield
    except InputError as error:
        reasons[name] = one_line(error).removeprefix(f"{name}: ").replace("`", "")
    except Exception as error:
        reasons[name] = f"{FAILED} {type(error).__name__}: {one_line(error)[:200]}"


def split_suffixes(name: str) -> tuple[str, str]:
    """A model's name or path, and what follows it, such as `@samples`."""
    start = len(name) if Path(name).exists() else cast(re.Match[str], SUFFIXES.search(name)).start()
    return name[:start], name[start:]


def model_of(name: str) -> str:
    """What `load_receiver` takes: the checkpoint, with the operator that the name asks for."""
    return f"{checkpoint_of(name)}{split_suffixes(name)[1].replace(UNTRAINED, '')}"


def checkpoint_of(name: str) -> Path:
    """The file of a shipped model, a checkpoint or a run's folder, whatever suffixes its name has."""
    try:
        path = locate(split_suffixes(name)[0])
    except InputError as error:
        raise InputError(f"{error}, a built-in receiver ({', '.join(BUILT_IN)}) or FILE.py:Class") from error
    if path.is_dir() and not (path / LAST).is_file():
        raise InputError(f"{path}: is not a run's folder, since it has no {LAST}")
    return path / LAST if path.is_dir() else path
