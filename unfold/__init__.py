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

from unfold.compat import imports as _old_paths
from unfold.errors import InputError, InputWarning

if TYPE_CHECKING:
    from unfold.api import (
        Detection,
        Message,
        Packet,
        PathReport,
        Scenario,
        detect,
        export,
        listen,
        listen_messages,
        load_model,
        send,
        send_message,
        simulate,
    )
    from unfold.experiments import compare, sweep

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
__version__ = "0.3.0"

_old_paths.install()


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'unfold' has no attribute {name!r}")
    return getattr(import_module("unfold.experiments" if name in ("compare", "sweep") else "unfold.api"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
