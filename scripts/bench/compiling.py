"""What compiling costs at the start of a command, and whether it changes a decision."""

import os
import subprocess
import sys
import tempfile
import time

from bench.cases import MODELS, bursts_for
from bench.measure import header, row
from unfold import detect, load_model

ONE_STEP = [
    "--data.train_bursts=2",
    "--trainer.max_epochs=1",
    "--trainer.limit_val_batches=0",
    "--trainer.logger=false",
]


def seconds(folder: str, *arguments: str) -> float:
    """Of a command whose caches are in the folder."""
    caches = {"XDG_CACHE_HOME": f"{folder}/cache", "TORCHINDUCTOR_CACHE_DIR": f"{folder}/torch", "TMPDIR": folder}
    start, command = time.perf_counter(), [sys.executable, "-m", "unfold", *arguments]
    subprocess.run(command, cwd=folder, env=os.environ | caches, check=True, capture_output=True)
    return time.perf_counter() - start


def compiling(_: int) -> None:
    header("seconds", "eager", "more, compiled for the first time", "more, after that")
    for model in (*MODELS, "fit"):
        with tempfile.TemporaryDirectory() as folder:
            seconds(folder, "simulate", "--out=a.npz", "--bursts=1", f"--samples={model == 'whole'}")
            name, command, switch = (
                f"`detect`, {model}",
                ["detect", "a.npz", "--out=b.npz", f"--model={model}"],
                "--compile",
            )
            if model == "fit":
                name, command, switch = "`fit`, one step", ["fit", *ONE_STEP], "--model.compile=true"
            eager = seconds(folder, *command)
            row(name, eager, *(seconds(folder, *command, switch) - eager for _ in range(2)))


def agreement(_: int) -> None:
    header("compiled against eager", "bursts", "devices found", "symbols or activities that differ")
    for model, count in zip(MODELS, (200, 200, 50), strict=True):
        signal, codes = bursts_for(model, count)
        eager, compiled = (detect(signal, codes, load_model(model, compile=each)) for each in (False, True))
        row(model, count, int(eager.active.sum()), int((eager.symbols != compiled.symbols).sum()))
