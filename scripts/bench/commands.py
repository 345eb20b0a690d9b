"""Each command and its Python function, in a new process, so with the imports."""

from functools import partial
from typing import Any, NamedTuple

from bench import jobs
from bench.measure import Checkout, header, in_turns, mean_s, row, speed_up

# No receiver was tuned on this link or seed.
LINK = "--seed=7 --scenario.devices=60 --scenario.frames=6 --scenario.ebn0_db=29"
BURSTS, SECONDS = (1, 30), (0.1, 0.6)


class Use(NamedTuple):
    """`flags` and `statement` have {} for the input."""

    unit: str
    inputs: tuple[Any, Any]  # a small and a large one
    flags: str
    statement: str = ""


COMMANDS = {
    "simulate": Use("bursts", (1, 300), "--bursts={} --out=a.npz", "unfold.simulate(bursts={})"),
    "send": Use(
        "MHz",
        (1, 8),
        "--text=hello --rate_hz={}e6 --out=a.sigmf-meta",
        "unfold.send_message(b'hello', 'a.sigmf-meta', rate_hz={}e6)",
    ),
    "detect": Use(
        "bursts",
        BURSTS,
        "../{}.npz --out=a.npz",
        "import numpy; a = numpy.load('../{}.npz'); unfold.detect(a['y'], a['codes'])",
    ),
    "listen": Use(
        "seconds",
        SECONDS,
        "../{0}s.sigmf-meta --codes=../{0}s.codes.npz --out=a.csv",
        "list(unfold.listen('../{0}s.sigmf-meta', '../{0}s.codes.npz'))",
    ),
    "compare": Use(
        "bursts", BURSTS, "--receivers=[refined] --max_bursts={} --out=a", "unfold.compare(['refined'], max_bursts={})"
    ),
    "sweep": Use(
        "bursts",
        BURSTS,
        "--receivers=[refined] --values=[0] --max_bursts={} --out=a",
        "unfold.sweep(['refined'], [0], max_bursts={})",
    ),
    "export": Use("model", ("lamp", "soft-ic"), "--model={} --out=a.pt", "unfold.export('{}', 'a.pt')"),
    "fit": Use("bursts", (2, 16), "--data.train_bursts={0} --data.validation_bursts={0} --trainer.max_epochs=1"),
}
TYPOS = ("fit --trainer.max_epohcs=1", "compare --receivers=[refined] --out=a --max_burts=1")
REFUSED = 2  # the exit status


def commands(sides: list[Checkout], _: int) -> None:
    """One run of each. The baseline writes the inputs, since a checkout opens what an earlier one has stored."""
    inputs = [f"--bursts={count} --out={count}.npz" for count in BURSTS]
    for flags in inputs + [f"--seconds={length} --out={length}s.sigmf-meta" for length in SECONDS]:
        sides[-1](jobs.command, f"simulate {LINK} {flags}".split())
    header("command", "input", "seconds", "speed-up", "seconds in Python")
    row("`import torch`", "", "", "", sides[0](jobs.new_process, ["-c", "import torch"]).seconds)
    for name, (unit, sizes, flags, statement) in COMMANDS.items():
        for size in sizes:
            runs = [[side(jobs.new_process, f"-m unfold {name} {flags.format(size)}".split())] for side in sides]
            program = ["-c", f"import unfold; {statement.format(size)}"]
            in_python = sides[0](jobs.new_process, program).seconds if statement else ""
            row(f"`{name}`", f"{unit}: {size}", mean_s(runs[0]), speed_up(*runs), in_python)


def typos(sides: list[Checkout], rounds: int) -> None:
    header("a mistyped flag of", "seconds", "speed-up")
    refusals = [partial(side, jobs.new_process, status=REFUSED) for side in sides]
    for line in TYPOS:
        runs = in_turns(refusals, [f"-m unfold {line}".split()] * rounds)
        row(f"`{line.split()[0]}`", mean_s(runs[0]), speed_up(*runs))
