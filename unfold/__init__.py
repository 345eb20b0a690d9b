"""Deep-unfolded receivers for grant-free OTFS access to low-orbit satellites.

The names in `__all__` are the public API. They are imported on first use, so that `unfold --help` starts quickly.

The shapes of tensors use these letters:

- B: bursts in a batch.
- U: registered devices.
- Q: OTFS frames in a burst.
- N: Doppler bins, or OFDM symbols in a frame.
- M: delay bins, or symbols in a packet.
- Na: antennas, or angle bins.
- A: levels in the alphabet.
- S: slots for taps. A tap is a device u with a delay l' modulo M. Its index is `u*M + l'`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from unfold.errors import InputError, InputWarning

if TYPE_CHECKING:
    from unfold.api.bursts import detect, simulate
    from unfold.api.experiments import compare, sweep
    from unfold.api.listening import listen, listen_messages
    from unfold.api.models import export, load_model
    from unfold.api.sending import send, send_message
    from unfold.link.scenario import Scenario
    from unfold.listening.messages.report import Message
    from unfold.listening.packets.listener import Packet
    from unfold.receivers.detection import Detection, PathReport

__all__ = [
    "Detection",
    "InputError",
    "InputWarning",
    "Message",
    "Packet",
    "PathReport",
    "Scenario",
    "compare",
    "detect",
    "export",
    "listen",
    "listen_messages",
    "load_model",
    "send",
    "send_message",
    "simulate",
    "sweep",
]
__version__ = "0.4.0"

_HOMES = {
    "api.bursts": ["detect", "simulate"],
    "api.experiments": ["compare", "sweep"],
    "api.listening": ["listen", "listen_messages"],
    "api.models": ["export", "load_model"],
    "api.sending": ["send", "send_message"],
    "link.scenario": ["Scenario"],
    "listening.messages.report": ["Message"],
    "listening.packets.listener": ["Packet"],
    "receivers.detection": ["Detection", "PathReport"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"unfold.{module}"), name)
    raise AttributeError(f"module 'unfold' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
