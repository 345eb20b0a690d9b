"""`unfold.compare` and `unfold.sweep`, and the files that they and their commands write."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from unfold.compile.accelerator import device_for
from unfold.errors import InputError
from unfold.evaluation.comparison.run import Comparison, run_comparison
from unfold.evaluation.comparison.settings import groups_of, labelled, trials_of
from unfold.evaluation.comparison.tables import documents
from unfold.evaluation.lineup import Lineup
from unfold.evaluation.sweep import Ranks, SweepRun
from unfold.evaluation.sweep_folder import SweepFolder, write_csv, write_text
from unfold.evaluation.sweep_settings import Sweep, keys_of, sweep_of
from unfold.link.scenario import Scenario

SWEEP_SETTINGS = [key.name for key in fields(Sweep) if key.name != "scenario" and not key.name.startswith("_")]


def compare(
    receivers: Any,
    tasks: str | Sequence[str] | Mapping[str, Any] = ("paper",),
    out: str | Path | None = None,
    *,
    max_bursts: int | None = None,
    split: str = "test",
    scenario: Mapping[str, Any] | None = None,
    roc: bool = True,
    redo: Sequence[str] | str = (),
    allow_import: bool = False,
    compile: bool = False,
    accelerator: str = "cpu",
    wandb: bool = False,
) -> list[dict[str, Any]]:
    """Measure receivers on standard tasks, with their cost. This is the command `unfold compare`.

    Args:
        receivers: A list of receivers, or a dict from labels to receivers. Each is a built-in name, a shipped model, a
            checkpoint, a run's folder, `FILE.py:Class`, a class, or a loaded model. A pattern such as `runs/mine-*`,
            or a list in the dict, is a group of runs, and gives one row. In a list, `shipped` stands for
            every shipped model. Only receivers that are given by name can be resumed.
        tasks: The names of tasks. Or a dict from names of your own to links: each is a `Scenario`, or its keys. These
            may have the `task` to start from, a number of `bursts`, and the exact number of `senders`.
        out: The folder for the tables and the plots, from which a stopped run resumes. If None, nothing is kept.
        max_bursts: Run at most this many bursts of each task.
        split: Use `validation` for tuning, and `test` for reported results.
        scenario: Keys of `Scenario` to change in every task. The rows' `task` then names the changes.
        roc: Record the ROC of activity detection. Each burst is then decoded a second time, by `beliefs`.
        redo: The labels to run again, although `out` has their results.
        allow_import: Import the classes that a checkpoint names. This runs their code.
        compile: Compile the receivers before they are timed and run.
        accelerator: The hardware to use: cpu, gpu, auto, or one GPU such as cuda:1.
        wandb: Log the table and the plots to wandb. This needs `out`.

    Returns:
        A dict for each task and label, with the columns of `table.csv`. An empty cell is None.

    Raises:
        InputError: A task is unknown, or a name or a pattern matches no receiver.
    """
    groups, trials = groups_of(receivers), trials_of(tasks, keys_of(scenario), split, max_bursts)
    ranks = Ranks(device_for(accelerator))
    with _folder(out, wandb) as folder:
        options: dict[str, Any] = {"allow_import": allow_import, "compiled": compile, "roc": roc and out is not None}
        result = run_comparison(groups, trials, folder, ranks, redo=redo, **options)
        if out is not None and ranks.rank == 0:
            save_comparison(result, folder, wandb)
    return result.rows


def sweep(
    receivers: Any,
    values: Sequence[float] = (),
    *,
    out: str | Path | None = None,
    scenario: Scenario | Mapping[str, Any] | None = None,
    task: str | None = None,
    allow_import: bool = False,
    compile: bool = False,
    accelerator: str = "cpu",
    wandb: bool = False,
    **settings: Any,
) -> list[dict[str, Any]]:
    """Run receivers on the same bursts, while one key of the scenario varies. This is the command `unfold sweep`.

    Args:
        receivers: A list of receivers, or a dict from labels to receivers, as for `compare` but with no groups.
        values: The values of the axis, one for each point.
        out: The folder for the results and the plots, from which a stopped run resumes. If None, nothing is kept.
        scenario: The link, or the keys in which it differs from the default or from `task`.
        task: The standard task whose link to start from.
        allow_import: Import the classes that a checkpoint names. This runs their code.
        compile: Compile the receivers before they are run.
        accelerator: The hardware to use: cpu, gpu, auto, or one GPU such as cuda:1.
        wandb: Log the table and the plots to wandb. This needs `out`.
        **settings: The command's other flags, such as `axis="ebn0_db"`, `packets=1000` or `split="validation"`.

    Returns:
        A dict for each receiver and point, with the columns of `results.csv`.
    """
    if unknown := [key for key in settings if key not in SWEEP_SETTINGS]:
        raise InputError(f"a sweep has no setting {', '.join(unknown)}; it has {', '.join(SWEEP_SETTINGS)}")
    if (captures := settings.get("captures")) is not None:
        settings["captures"] = str(captures) if isinstance(captures, str | Path) else list(map(str, captures))
    given = labelled(receivers)
    settings |= {"receivers": list(given), "values": [float(value) for value in values]}
    chosen, ranks = sweep_of(settings, keys_of(scenario), task), Ranks(device_for(accelerator))
    with _folder(out, wandb) as folder:
        rows = chosen.rows(SweepRun(chosen, SweepFolder(folder), ranks, Lineup(given, allow_import, compile)).finish())
        if out is not None and ranks.rank == 0:
            save_sweep(chosen, rows, folder, wandb)
    return rows


def save_comparison(result: Comparison, out: Path, wandb: bool = False) -> None:
    from unfold.evaluation.plots.comparison import plot_comparison  # slow to import

    files = {"table": result.rows, "pairs": result.pairs, "roc": result.roc, "reliability": result.reliability}
    for stem, rows in files.items():
        if rows:
            write_csv(out / f"{stem}.csv", rows)
        else:  # it would be of an earlier table
            (out / f"{stem}.csv").unlink(missing_ok=True)
    for name, text in documents(result.trials, result.rows).items():
        write_text(out / name, text)
    pictures = plot_comparison(result.rows, result.roc, result.reliability, out)
    if wandb:
        _log({"tasks": [trial.name for trial in result.trials]}, result.rows, pictures, out)


def save_sweep(chosen: Sweep, rows: list[dict[str, Any]], out: Path, wandb: bool = False) -> None:
    from unfold.evaluation.plots.sweep import plot_sweep  # slow to import

    pictures = plot_sweep(rows, chosen.axis, chosen.at(chosen.values[0]), out)
    if wandb:
        _log(chosen.settings(), rows, pictures, out)


def _log(settings: dict[str, Any], rows: list[dict[str, Any]], pictures: list[Path], out: Path) -> None:
    from unfold.evaluation.tracking import wandb_logger

    logger = wandb_logger(out)
    logger.log_hyperparams(settings)
    logger.log_table("results", list(rows[0]), [list(row.values()) for row in rows])
    if pictures:
        logger.log_image("plots", [str(path) for path in pictures])
    logger.experiment.finish()


@contextmanager
def _folder(out: str | Path | None, wandb: bool) -> Iterator[Path]:
    if out is not None:
        yield Path(out)
    elif wandb:
        raise InputError("wandb needs a folder: give `out`")
    else:
        with TemporaryDirectory() as folder:
            yield Path(folder)
