"""`unfold.load_model` and `unfold.export`."""

from pathlib import Path
from typing import Any

from unfold.io.checkpoint import load_receiver, locate
from unfold.io.export import export as write_export
from unfold.io.files import require_writable
from unfold.receivers.interface import Receiver


def load_model(
    model: str | Path = "refined",
    slots: int | None = None,
    *,
    allow_import: bool = False,
    compile: bool = False,
    **scenario: Any,
) -> Receiver:
    """Load a trained receiver.

    Args:
        model: The name of a shipped model, or the path of a checkpoint.
        slots: The capacity for crowded bursts. It counts devices for `refined` and `whole`, and taps or paths for
            the unfolded models. By default, the model keeps its own.
        allow_import: Import the classes that the checkpoint names. This runs their code.
        compile: Compile the receiver. It then decodes faster on a CPU, with the same decisions.
        **scenario: Keys of `Scenario` in which your link differs from the model's, such as `array_z=2`. The numbers of
            devices and frames are not needed, because they are read from the codes.

    Returns:
        An `nn.Module` that maps `(y, codes)` to a `Detection`. If it `reads` samples, it takes those for `y`.
    """
    receiver = load_receiver(model, slots, allow_import=allow_import, **scenario)[0]
    if compile:
        receiver.compile_kernels()
    return receiver


def export(
    model: str | Path, out: str | Path, slots: int | None = None, *, allow_import: bool = False, **scenario: Any
) -> None:
    """Write a trained receiver to a file that needs only PyTorch. This is the command `unfold export`.

    Args:
        model: The name of a shipped model, or the path of a checkpoint.
        out: The file to write: `.pt` for TorchScript, or `.pt2` for `torch.export`.
        slots: The capacity, as for `load_model`.
        allow_import: Import the classes that the checkpoint names. This runs their code.
        **scenario: Keys of `Scenario` in which your link differs from the model's.
    """
    require_writable(Path(out), inputs=[locate(model)])
    write_export(*load_receiver(model, slots, allow_import=allow_import, **scenario), Path(out))
