"""Any receiver as a sweep runs it, and the right kind of burst for each."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from unfold.errors import InputError, one_line, warn
from unfold.evaluation.stored_set import StoredSet
from unfold.io.checkpoint import Transmitter, load_receiver, same_random_numbers, transmitter_of
from unfold.io.export import plain_copy
from unfold.link.bursts import Bursts, SampledBursts, Simulator, Truth
from unfold.link.direct import is_exact
from unfold.link.scenario import Scenario
from unfold.link.two_phase import two_phase_codes, two_phase_y
from unfold.plugins import instantiate, load_class, names_a_class
from unfold.receivers.baselines.oracles import Genie, GenieOfUnknownGain, OracleLmmse, WholeGenie
from unfold.receivers.baselines.paper import MrfMpGamp
from unfold.receivers.baselines.schemes import CONVSBL_PUBLISHED, GMMV_PUBLISHED, ConvSbl, Gmmv
from unfold.receivers.baselines.two_phase import TwoPhaseReceiver
from unfold.receivers.detection import Detection
from unfold.receivers.interface import Receiver
from unfold.receivers.mp_gamp.head.heads import Head

FAILED = "failed with"  # starts the reason of a receiver that did not refuse the link, but raised another error


class TwoSteps(NamedTuple):
    """A receiver in two steps. Those with the same `key` take the same first one, so a sweep runs it once."""

    key: str
    first: Callable[[Tensor, Tensor], Any]
    second: Callable[[Any], Detection]


class ReceiverUnderTest(NamedTuple):
    """`receiver` is any callable from (signal, codes) to a `Detection`. It gets bursts from its own `transmitter`."""

    receiver: Any
    stages: TwoSteps | None = None
    is_told: bool = False  # the truth, through its method `reveal`
    transmitter: Transmitter = Transmitter()

    @property
    def reads(self) -> str:
        return getattr(self.receiver, "reads", "y")

    @property
    def estimates_channel(self) -> bool:
        return getattr(self.receiver, "estimates_channel", True)


def _algorithm_1(
    scenario: Scenario, printed: bool = False, cnn: str | None = None, **constants: Any
) -> ReceiverUnderTest:
    head = cast(Head, load_receiver(cnn, **vars(scenario))[0].head) if cnn else None
    receiver = MrfMpGamp(scenario, printed, head, **constants)
    return ReceiverUnderTest(receiver, TwoSteps(f"{printed=} {constants}", receiver.estimate, receiver.detect))


def _two_phase(kind: Callable[..., Gmmv | ConvSbl], scenario: Scenario, **constants: Any) -> ReceiverUnderTest:
    receiver = TwoPhaseReceiver(scenario, instantiate(kind, kind.__name__, (), constants))
    return ReceiverUnderTest(receiver, TwoSteps(repr(receiver.scheme), receiver.first_phase, receiver.second_phase))


DENSE: dict[str, Callable[..., ReceiverUnderTest]] = {
    "mrf-mp-gamp": _algorithm_1,
    "mrf-mp-gamp-printed": partial(_algorithm_1, printed=True),
    "mrf-mp-gamp-cnn": partial(_algorithm_1, cnn="paper-head"),
    "convsbl-gamp+mp": partial(_two_phase, ConvSbl),
    "convsbl-published": partial(_two_phase, ConvSbl, **CONVSBL_PUBLISHED),
    "gmmv-amp+gamp": partial(_two_phase, Gmmv),
    "gmmv-published": partial(_two_phase, Gmmv, **GMMV_PUBLISHED),
}
BUILT_IN: dict[str, Callable[..., ReceiverUnderTest]] = DENSE | {
    "oracle-lmmse": lambda scenario: ReceiverUnderTest(OracleLmmse(scenario), is_told=True),
    "genie": lambda scenario: ReceiverUnderTest(Genie(scenario), is_told=True),
    "whole-genie": lambda scenario: ReceiverUnderTest(WholeGenie(scenario), is_told=True),
    "whole-genie-unknown-gain": lambda scenario: ReceiverUnderTest(GenieOfUnknownGain(scenario), is_told=True),
}


def build_under_test(
    name: str, scenario: Scenario, model: Any = None, args: Mapping[str, Any] | None = None, *, may_send: bool = True
) -> ReceiverUnderTest:
    """The receiver of this name, or `model` under it. The caller trusts its classes, and they are imported.

    With `may_send`, a run that learned its alphabet or codes brings them. A user's own object is left as it is.
    """
    given = model = name if model is None else model
    model = load_class(model) if isinstance(model, str) and names_a_class(model) else model
    with same_random_numbers():
        if isinstance(model, str) and model in BUILT_IN:
            tested = instantiate(BUILT_IN[model], name, (scenario,), args or {})
        elif isinstance(model, str | Receiver) or hasattr(type(model), "on_save_checkpoint"):
            model = load_receiver(model, allow_import=True, args=args, keep_alphabet=may_send, **vars(scenario))[0]
            transmitter = _fitting(name, model, scenario) if may_send else Transmitter()
            tested = ReceiverUnderTest(model, transmitter=transmitter)
        elif isinstance(model, type) or isinstance(given, str):
            tested = ReceiverUnderTest(instantiate(model, name, (scenario,), args or {}))
        elif args:
            raise InputError("is already built, so it takes no args")
        else:
            tested = ReceiverUnderTest(model)
    if (receiver := tested.receiver) is given and isinstance(given, nn.Module):
        with suppress(RuntimeError, TypeError):  # not every module can be copied
            receiver = plain_copy(given)
    if isinstance(receiver, nn.Module):
        receiver.eval()
    if tested.reads not in ("y", "samples", "two_phase"):
        raise InputError(f"`reads` must be 'y' or 'samples', found {tested.reads!r}")
    if tested.reads == "two_phase" and not is_exact(scenario):
        raise InputError("a two-phase burst cannot have dilation, an amplifier, phase noise, a tone, DC or interferers")
    is_told = hasattr(receiver, "reveal") and re.search("genie|oracle", name, re.IGNORECASE) is not None
    return tested._replace(receiver=receiver, is_told=is_told)


def _fitting(name: str, receiver: Receiver, scenario: Scenario) -> Transmitter:
    """Learned codes serve only a link of their own sizes."""
    alphabet, codes = transmitter_of(receiver)
    sizes = [scenario.devices, scenario.frames, scenario.doppler_bins, scenario.delay_bins]
    if codes is not None and list(codes.shape) != sizes:
        warn(f"{name}: runs with the link's codes, since its own have [U, Q, N, M] = {list(codes.shape)}, not {sizes}")
        codes = None
    return Transmitter(alphabet, codes)


def inputs_for(
    tested: ReceiverUnderTest, source: Simulator | StoredSet, indices: Sequence[int], bursts: Bursts | SampledBursts
) -> tuple[Tensor, Tensor]:
    """The signal and codes that a receiver reads for these bursts. Only a genie or an oracle is told more."""
    if tested.is_told:
        tested.receiver.reveal([source.transmission(index) for index in indices], bursts.truth)
    if tested.reads == "two_phase":
        assert isinstance(source, Simulator)
        codes, variances = two_phase_codes(source), bursts.truth.noise_variance.tolist()
        return torch.cat([two_phase_y(source, codes, *pair) for pair in zip(indices, variances, strict=True)]), codes
    if tested.reads == "samples" and isinstance(bursts, Bursts):
        return torch.cat([source.sampled(index).samples for index in indices]), bursts.codes.clone()
    return bursts[0].clone(), bursts.codes.clone()  # a user's receiver may work in place


def checked(result: Any, truth: Truth) -> Detection:
    """A receiver's result on the CPU. Wrong shapes would broadcast into wrong scores, so they are refused."""
    if not isinstance(result, Sequence) or len(result) < 5:
        raise InputError(f"must return a Detection, found {type(result).__name__}")
    parts = (
        result.tensors() if isinstance(result, Detection) else dict(zip(Detection._fields, result[:5], strict=False))
    )
    detection = Detection.from_tensors({key: torch.as_tensor(part).cpu() for key, part in parts.items()})
    taps = (len(truth.active), *detection.taps.shape[-1:])
    channel = (*taps, *truth.response.shape[2:], truth.signature.shape[-1])
    shapes = {"active": truth.active.shape, "symbols": truth.symbols.shape, "taps": taps, "channel": channel}
    for key, shape in shapes.items():
        if (found := getattr(detection, key).shape) != shape:
            raise InputError(f"{key} should have shape {list(shape)}, found {list(found)}")
    if any(len(row[row >= 0].unique()) < len(row[row >= 0]) for row in detection.taps):
        raise InputError("the result lists a tap twice. Sum the paths that share a tap into one slot")
    return detection


@contextmanager
def blaming(name: str, reasons: dict[str, str] | None) -> Iterator[None]:
    """Name the receiver in an error. With `reasons`, put the error there, so that the other receivers still run."""
    try:
        yield
    except InputError as error:
        reason = one_line(error).removeprefix(f"{name}: ")
        if reasons is None:
            raise InputError(f"{name}: {reason}") from error
        reasons[name] = reason.replace("`", "")
    except Exception as error:  # a user's receiver may raise anything on a link that it was not written for
        if reasons is None:
            raise
        reasons[name] = f"{FAILED} {type(error).__name__}: {one_line(error)[:200]}"
