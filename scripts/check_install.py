"""Install from a built wheel and from the git repository's HEAD, each in a new venv, and use every command there."""

import os
import subprocess
import sys
import tempfile
import venv
from collections.abc import Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SHORT = ["--data.train_bursts=2", "--data.validation_bursts=2", "--data.batch_size=2", "--trainer.max_epochs=1"]
PAYLOAD = "0xb6e615b8"
MESSAGE, MESSAGE_BAND = "0x0068656c6c6f", ("--rate_hz=1e6", "--offset_hz=-225e3", "--format.frames=1")
PARITY = """
import sys, torch, unfold
y, codes, truth = unfold.simulate(bursts=3)
name, path = sys.argv[1:]
model = torch.jit.load(path) if path.endswith(".pt") else torch.export.load(path).module()
symbols = model(torch.view_as_real(y), torch.view_as_real(codes))[1]
assert "site-packages" in unfold.__file__
assert torch.equal(symbols, unfold.detect(y, codes, name).symbols)
assert (symbols == truth.symbols).float().mean() > 0.99
"""
AS_MATLAB = """
import sys, numpy, scipy.io
capture = numpy.load(sys.argv[1])
scipy.io.savemat(sys.argv[2], {name: capture[name] for name in ("y", "codes")})
"""
SAME_LINES = """
import sys, numpy as np
result = np.load(sys.argv[1])
lines = [f"{b} {u} " + " ".join(map(str, result["symbols"][b, u])) for b, u in np.argwhere(result["active"])]
assert lines and lines == open(sys.argv[2]).read().splitlines()[1:]
"""


def run(folder: Path, *command: str | Path) -> str:
    """A command that gives up on compiling counts as failed."""
    print("$", *(str(part).strip().split("\n")[0] for part in command), flush=True)
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"} | {"WANDB_MODE": "offline"}
    if {"--compile", "--model.compile=true"} & set(command):
        environment["XDG_CACHE_HOME"] = str(folder / "cache")  # so that this install builds its own kernels
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode or " eager, since" in done.stderr:
        sys.exit(done.stdout + done.stderr)
    return done.stdout


def check_cpp(folder: Path, python: Path, cases: Sequence[tuple[str, str, str]]) -> None:
    """Build scripts/decode.cpp as the manual does. Each case is an export, a capture, and what `detect` made of it."""
    torch = run(folder, python, "-c", "import torch; print(torch.__path__[0])").strip()
    libraries = [f"-L{torch}/lib", f"-Wl,-rpath,{torch}/lib", "-ltorch", "-ltorch_cpu", "-lc10"]
    run(folder, "g++", "-std=c++20", ROOT / "scripts/decode.cpp", f"-I{torch}/include", *libraries, "-o", "decode")
    for model, capture, result in cases:
        (folder / "decoded.txt").write_text(run(folder, folder / "decode", model, capture), encoding="utf-8")
        run(folder, python, "-c", SAME_LINES, result, "decoded.txt")


def check(source: str, folder: Path, suffix: str) -> None:
    venv.create(folder / "venv", with_pip=True)
    python, unfold = folder / "venv/bin/python", folder / "venv/bin/unfold"
    for requirement in ("torch==2.13.0", source):
        run(folder, python, "-m", "pip", "install", "--constraint", ROOT / "constraints.txt", requirement)
    run(folder, unfold, "fit", "--config", "conf/refined.yaml", *SHORT)
    run(folder, unfold, "fit", "--model.compile=true", *SHORT)
    run(folder, unfold, "simulate", "--out=capture.npz")
    run(folder, python, "-c", AS_MATLAB, "capture.npz", "capture.mat")
    run(folder, unfold, "detect", "capture.mat", "--out=matlab.npz")
    for model in ("unrolled", "refined"):
        run(folder, unfold, "detect", "capture.npz", f"--model={model}", f"--out={model}.npz")
        run(folder, unfold, "detect", "capture.npz", f"--model={model}", f"--out={model}.npz", "--compile")
        run(folder, unfold, "export", f"--model={model}", f"--out={model}{suffix}")
        run(folder, python, "-c", PARITY, model, f"{model}{suffix}")
    run(folder, unfold, "fit", "--config=conf/lamp.yaml", *SHORT)
    run(folder, unfold, "export", "--model=attention", "--out=attention.pt")
    run(folder, python, "-c", PARITY, "attention", "attention.pt")
    run(folder, unfold, "sweep", "--captures=capture.npz", "--receivers=[lista,lamp,oamp]", "--out=stored")
    run(folder, unfold, "budget")
    run(folder, unfold, "simulate", "--out=raw.npz", "--samples", "--bursts=2", "--scenario.alphabet=learned")
    for model in ("whole", "soft-ic"):
        run(folder, unfold, "detect", "raw.npz", f"--model={model}", f"--out={model}.npz")
        run(folder, unfold, "export", f"--model={model}", "--scenario.alphabet=learned", f"--out={model}.pt")
    if suffix == ".pt":
        captures = {"refined": "capture.npz", "whole": "raw.npz", "soft-ic": "raw.npz"}
        check_cpp(folder, python, [(f"{model}.pt", capture, f"{model}.npz") for model, capture in captures.items()])
    run(folder, unfold, "detect", "raw.npz", "--model=attention@samples", "--out=samples.npz")
    spot = (
        "--task=spot",
        "--model.kind=lamp",
        "--model.operator=paths",
        "--model.learn_codes=true",
        "--run_name=coded",
    )
    run(folder, unfold, "fit", *spot, *SHORT)
    run(folder, unfold, "simulate", "--scenario.codes=runs/coded/codes.npz", "--bursts=1", "--out=coded.npz")
    tasks = ("--tasks=[spot,set3-crowded]", "--max_bursts=1")
    run(folder, unfold, "compare", "--receivers=[shipped,runs/coded]", *tasks, "--out=table")
    run(folder, unfold, "fit", "--config=conf/adapt.yaml", "--data.captures=capture.npz", "--trainer.max_epochs=1")
    band = ("--codes=raw.npz", "--rate_hz=1e6", "--offset_hz=-225e3")
    run(folder, unfold, "send", *band, "--device=3", f"--payload={PAYLOAD}", "--out=packet.sigmf-meta")
    run(folder, unfold, "listen", "packet.sigmf-meta", *band, "--out=packets.csv", "--compile")
    if PAYLOAD not in (folder / "packets.csv").read_text(encoding="utf-8"):
        sys.exit("listen did not hear what send wrote")
    run(folder, unfold, "send", f"--message={MESSAGE}", *MESSAGE_BAND, "--out=message.wav")
    run(folder, unfold, "listen", "message.wav", "--messages", *MESSAGE_BAND, "--workers=2", "--out=messages.csv")
    if MESSAGE not in (folder / "messages.csv").read_text(encoding="utf-8"):
        sys.exit("listen did not decode the message that send wrote")
    narrow = ("--format.spacing_hz=7500", "--format.frames=1")
    run(folder, unfold, "send", f"--message={MESSAGE}", *narrow, "--out=narrow.sigmf-meta")
    run(folder, unfold, "listen", "narrow.sigmf-meta", "--messages", "--out=rows.jsonl", "--append", "--start_time=now")
    if MESSAGE not in (folder / "rows.jsonl").read_text(encoding="utf-8"):
        sys.exit("listen did not decode the message in a narrow channel")
    run(folder, unfold, "simulate", "--messages", "--seconds=0.5", "--format.frames=1", "--out=air.sigmf-meta")
    point = ("--values=[2]", "--max_bursts=2")
    run(folder, unfold, "sweep", "--receivers=[unrolled,refined,genie]", *point, "--out=sweep", "--compile")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run(folder, sys.executable, "-m", "build", "--outdir", folder, ROOT)
        check(f"{next(folder.glob('*.whl'))}[messages]", folder / "from-wheel", ".pt")
        url = ROOT.as_uri().replace("file://", "file://localhost")  # pip refuses a named requirement with no host
        check(f"leo-unfold[messages] @ git+{url}", folder / "from-git", ".pt2")
    print("Both installs work.")


if __name__ == "__main__":
    main()
