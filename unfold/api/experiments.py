"""`unfold.compare` and `unfold.sweep`. They import torch when they are called, so that their flags need none."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from unfold.link.scenario import Scenario


def compare(
    receivers: Any,
    tasks: str | Sequence[str] | Mapping[str, Any] = "paper",
    out: str | Path | None = None,
    *,
    max_bursts: int | None = None,
    split: Literal["validation", "test"] = "test",
    scenario: Mapping[str, Any] | None = None,
    roc: bool = True,
    redo: Sequence[str] | str = (),
    overwrite: bool = False,
    allow_import: bool = False,
    compile: bool = False,
    accelerator: str = "cpu",
    wandb: bool = False,
) -> list[dict[str, Any]]:
    """Measure receivers on standard tasks, with their cost. This is the command `unfold compare`.

    Args:
        receivers: A list of receivers, or a dict from labels to receivers. Each is a built-in name, a shipped model, a
            checkpoint, a run's folder, `FILE.py:Class`, a class, or a loaded model. A pattern such as `runs/mine-*`,
            or a list in the dict, is a group of runs, and gives one row. `{"model": NAME, "args": {...}}` in the dict
            changes a receiver's settings. In a list, `shipped` stands for every shipped model.
        tasks: The names of tasks. Or a dict from names of your own to links: each is a `Scenario`, or its keys. These
            may have the `task` to start from, a number of `bursts`, the exact number of `senders`, and further
            `receivers` for that link alone.
        out: The folder for the tables and the plots, from which a stopped run resumes. If None, nothing is kept.
        max_bursts: Run at most this many bursts of each task.
        split: Use `validation` for tuning, and `test` for reported results.
        scenario: Keys of `Scenario` to change in every task. The rows' `task` then names the changes.
        roc: Write the ROC of activity detection.
        redo: The labels to run again, although `out` has their results.
        overwrite: Replace files in `out` that this function did not write.
        allow_import: Import the classes that a checkpoint names. This runs their code.
        compile: Compile the receivers before they are timed and run.
        accelerator: The hardware to use: cpu, gpu, auto, or one GPU such as cuda:1.
        wandb: Log the table and the plots to wandb. This needs `out`.

    Returns:
        A dict for each task and label, with the columns of `table.csv`. An empty cell is None.

    Raises:
        InputError: A task is unknown, or a name or a pattern matches no receiver.
    """
    from unfold.evaluation.comparison.run import Comparison
    from unfold.evaluation.comparison.settings import trials_of
    from unfold.evaluation.job import Job

    trials = trials_of(tasks, scenario or {}, split, max_bursts)
    with Job(out, accelerator, allow_import, compile, redo, overwrite, wandb) as job:
        return Comparison(job).run(trials, receivers, roc)


def sweep(
    receivers: Any,
    values: Sequence[float] = (),
    *,
    out: str | Path | None = None,
    scenario: Scenario | Mapping[str, Any] | None = None,
    task: str | None = None,
    redo: Sequence[str] | str = (),
    overwrite: bool = False,
    allow_import: bool = False,
    compile: bool = False,
    accelerator: str = "cpu",
    wandb: bool = False,
    **settings: Any,
) -> list[dict[str, Any]]:
    """Run receivers on the same bursts, while one key of the scenario varies. This is the command `unfold sweep`.

    Args:
        receivers: A list of receivers, or a dict from labels to receivers, as for `compare`.
        values: The values of the axis, one for each point.
        out: The folder for the results and the plots, from which a stopped run resumes. If None, nothing is kept.
        scenario: The link, or the keys in which it differs from the default or from `task`.
        task: The standard task whose link to start from.
        redo: The labels to run again, although `out` has their results.
        overwrite: Replace files in `out` that this function did not write, or a sweep on other bursts.
        allow_import: Import the classes that a checkpoint names. This runs their code.
        compile: Compile the receivers before they are run.
        accelerator: The hardware to use: cpu, gpu, auto, or one GPU such as cuda:1.
        wandb: Log the table and the plots to wandb. This needs `out`.
        **settings: The command's other flags, such as `axis="ebn0_db"`, `packets=1000` or `split="validation"`.

    Returns:
        A dict for each receiver and point, with the columns of `results.csv`.
    """
    from unfold.evaluation.job import Job
    from unfold.evaluation.sweep import run_sweep

    with Job(out, accelerator, allow_import, compile, redo, overwrite, wandb) as job:
        return run_sweep(job, receivers, settings | {"values": list(map(float, values))}, scenario, task)
