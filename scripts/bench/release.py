"""This tree against an earlier release: whether it decides alike, and its CPU time over the release's.

    git worktree add ../release COMMIT
    python scripts/bench/release.py ../release [CAPTURE.npz ...]

Each tree has a process of its own, on one thread, and they take turns at every job.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

from unfold.link.presets import SET_3

# It uses the release's import paths, which this tree keeps.
WORKER = """
import hashlib, json, sys, time
import numpy as np, torch, unfold
from unfold.core.losses import total
from unfold.link.bursts import Simulator
from unfold.link.sky import Sky

def digest(results):
    return hashlib.sha256(repr(results).encode()).hexdigest()

def job(kind, name):
    if kind == "capture":
        arrays = np.load(name)
        key = "samples" if "samples" in arrays else "y"
        models = ["unrolled", "refined"] + (["whole"] if key == "samples" else [])
        return lambda: digest([unfold.detect(arrays[key], arrays["codes"], one).symbols.tolist() for one in models])
    if kind == "listen":
        sky = Sky(unfold.Scenario(**json.loads(name)), 0.5)
        blocks, alphabet = list(sky.blocks()), sky.scenario.alphabet
        return lambda: digest([row[1:3] for row in unfold.listen(blocks, sky.codes, alphabet=alphabet)])
    model, simulator = unfold.load_model(name), Simulator(unfold.Scenario())
    bursts = [(simulator.sampled if name == "whole" else simulator.burst)(index) for index in range(8)]
    if kind == "detect":
        signal = torch.cat([one[0] for one in bursts])
        return lambda: digest(unfold.detect(signal, simulator.codes, model, check=False).symbols.tolist())
    model.train().requires_grad_()
    return lambda: [total(model.losses(*one)).backward() for one in bursts[:3]] and ""

jobs = {}
for line in sys.stdin:
    run = jobs[line] = jobs.get(line) or job(*json.loads(line))
    start = time.process_time()
    print(json.dumps([run(), time.process_time() - start]), flush=True)
"""


def ask(worker: "subprocess.Popen[str]", job: tuple[str, str]) -> tuple[str, float]:
    assert worker.stdin and worker.stdout
    print(json.dumps(job), file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path)
    parser.add_argument("captures", type=Path, nargs="*")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    workers = [
        subprocess.Popen(
            [sys.executable, "-P", "-c", WORKER],
            env=os.environ | {"PYTHONPATH": str(tree.resolve()), "OMP_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for tree in (Path(__file__).parents[2], args.release)
    ]
    jobs = [(kind, model) for kind in ("detect", "training") for model in ("unrolled", "refined", "whole")]
    print("| job | same decisions | CPU time over the release's, median (range) |\n|---|---|---|")
    for kind, name in [*jobs, ("listen", json.dumps(SET_3)), *(("capture", str(path)) for path in args.captures)]:
        rounds = 0 if kind == "capture" else args.rounds
        (ours, theirs), *timed = ([ask(worker, (kind, name)) for worker in workers] for _ in range(rounds + 1))
        ratios = [new / old for (_, new), (_, old) in timed]
        spread = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})" if ratios else ""
        same = "" if kind == "training" else "yes" if ours[0] == theirs[0] else "no"
        print(f"| {kind}{'' if kind == 'listen' else ', ' + Path(name).name} | {same} | {spread} |", flush=True)
    for worker in workers:
        worker.communicate()


if __name__ == "__main__":
    main()
