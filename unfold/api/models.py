"""`unfold.load_model` and `unfold.export`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import nn

from unfold.detecting.decoding import DEFAULT_MODELS
from unfold.io.checkpoint import load_receiver, locate
from unfold.io.export import export as write_export
from unfold.io.export import is_export
from unfold.io.files import output
from unfold.receivers.interface import Receiver


def load_model(
    model: str | Path | nn.Module | None = None,
    slots: int | None = None,
    *,
    allow_import: bool = False,
    compile: bool = False,
    args: Mapping[str, Any] | None = None,
    **scenario: Any,
) -> Receiver:
    """Load a trained receiver.

    Args:
        model: A shipped model, a checkpoint or a run's folder, with any suffixes such as `@samples`. Or a loaded model,
            to build it for another link. A shipped model assumes the default link, and any other its own. The
            default is the model with which `detect` decodes `y`.
        slots: A limit on the slots, which hold devices, taps or paths. By default, the model keeps its own.
        allow_import: Import the classes that the checkpoint names. This runs their code.
        compile: Compile the receiver. It then decodes faster on a CPU, with the same decisions.
        args: Settings of the model to change, such as `{"layers": 20}`. Further layers repeat the last one stored.
        **scenario: Keys of `Scenario` in which your link differs from the model's, such as `array_z=2`. The numbers of
            devices and frames are not needed, because they are read from the codes.

    Returns:
        An `nn.Module` that maps `(y, codes)` to a `Detection`. If it `reads` samples, it takes those for `y`.
    """
    model = DEFAULT_MODELS["y"] if model is None else model
    receiver = load_receiver(model, slots, allow_import=allow_import, args=args, **scenario)[0]
    if compile:
        receiver.compile_kernels()
    return receiver


def export(
    model: str | Path | nn.Module | None,
    out: str | Path,
    slots: int | None = None,
    *,
    allow_import: bool = False,
    overwrite: bool = False,
    **scenario: Any,
) -> None:
    """Write a trained receiver to a file that needs only PyTorch. This is the command `unfold export`.

    Args:
        model: A shipped model, a checkpoint, a run's folder or a loaded model. The default is `soft-ic@paths`.
        out: The file to write: `.pt` for TorchScript, or `.pt2` for `torch.export`.
        slots: A limit on the slots, which hold devices, taps or paths. By default, the model keeps its own.
        allow_import: Import the classes that the checkpoint names. This runs their code.
        overwrite: Replace `out` even if it is not an export.
        **scenario: Keys of `Scenario` in which your link differs from the model's.
    """
    model = DEFAULT_MODELS["y"] if model is None else model
    inputs = [locate(model)] if isinstance(model, str | Path) else []
    with output(Path(out), inputs=inputs, overwrite=overwrite, ours=is_export):
        write_export(*load_receiver(model, slots, allow_import=allow_import, **scenario), Path(out))
