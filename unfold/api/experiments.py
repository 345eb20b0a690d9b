"""`unfold.compare` and `unfold.sweep`, and the files that they and their commands write."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from unfold.compile.accelerator import device_for
from unfold.errors import InputError, warn
from unfold.evaluation.comparison.run import Comparison, task_run
from unfold.evaluation.comparison.settings import trials_of
from unfold.evaluation.comparison.tables import documents
from unfold.evaluation.entries import groups_of
from unfold.evaluation.sweep import Ranks, SweepRun
from unfold.evaluation.sweep_folder import SweepFolder, claimed, write_csv, write_text
from unfold.evaluation.sweep_settings import Sweep, keys_of, sweep_of
from unfold.io.progress import progress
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
    trials, shared = trials_of(tasks, keys_of(scenario), split, max_bursts), groups_of(receivers, allow_import)
    groups = [shared | (groups_of(trial.receivers, allow_import) if trial.receivers else {}) for trial in trials]
    again, ranks = _known(redo, [label for own in groups for label in own]), Ranks(device_for(accelerator))
    with _folder(out, "tasks/*/settings.json", ranks, overwrite, wandb) as folder:
        # All are built first, so that a run that is still training has the same weights in every task.
        runs = [task_run(trial, own, folder, ranks, overwrite) for trial, own in zip(trials, groups, strict=True)]
        result = Comparison()
        with progress(sum(trial.bursts for trial in trials), "bursts", disable=ranks.rank > 0) as bar:
            for trial in trials:
                result.add(trial, runs.pop(0), bar, compile, again)
        _warn_of_saturation(result.rows, "task", ranks)
        if out is not None and ranks.rank == 0:
            from unfold.evaluation.plots.comparison import plot_comparison  # slow to import

            files = {"table": result.rows, "pairs": result.pairs, "roc": result.roc if roc else []}
            for stem, rows in (files | {"reliability": result.reliability}).items():
                write_csv(folder / f"{stem}.csv", rows)
            for name, text in documents(trials, result.rows).items():
                write_text(folder / name, text)
            pictures = plot_comparison(result.rows, files["roc"], result.reliability, folder)
            if wandb:
                _log({"tasks": [trial.name for trial in trials]}, result.rows, pictures, folder)
    return result.rows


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
    if unknown := [key for key in settings if key not in SWEEP_SETTINGS]:
        raise InputError(f"a sweep has no setting {', '.join(unknown)}; it has {', '.join(SWEEP_SETTINGS)}")
    if (captures := settings.get("captures")) is not None:
        settings["captures"] = str(captures) if isinstance(captures, str | Path) else list(map(str, captures))
    groups, ranks = groups_of(receivers, allow_import), Ranks(device_for(accelerator))
    chosen = sweep_of(settings | {"values": list(map(float, values))}, keys_of(scenario), groups, task)
    again, total = _known(redo, groups), sum(chosen.expected_bursts(value, groups) for value in chosen.values)
    with _folder(out, "settings.json", ranks, overwrite, wandb) as folder:
        run = SweepRun(chosen, groups, SweepFolder(folder, overwrite), ranks)
        with progress(total, "bursts", disable=ranks.rank > 0) as bar:
            run.finish(bar, compile, again)
        _warn_of_saturation(rows := run.rows(), chosen.axis, ranks)
        if out is not None and ranks.rank == 0:
            from unfold.evaluation.plots.sweep import plot_sweep  # slow to import

            pictures = plot_sweep(rows, chosen.axis, chosen.at(chosen.values[0]), folder)
            if wandb:
                _log(chosen.settings() | {"receivers": list(groups)}, rows, pictures, folder)
    return rows


def _known(redo: Sequence[str] | str, labels: Collection[str]) -> Sequence[str]:
    redo = [redo] if isinstance(redo, str) else redo
    if unknown := [label for label in redo if label not in labels]:
        raise InputError(f"redo names {', '.join(unknown)}, but the labels are {', '.join(dict.fromkeys(labels))}")
    return redo


def _warn_of_saturation(rows: list[dict[str, Any]], place: str, ranks: Ranks) -> None:
    for row in rows:
        if row["saturated_bursts"] and ranks.rank == 0:
            warn(
                f"{row['receiver']}, {place} {row[place]}: {row['saturated_bursts']:g} of {row['bursts']} bursts "
                "filled the slots or overloaded the band, so devices may be missing"
            )


def _log(settings: dict[str, Any], rows: list[dict[str, Any]], pictures: list[Path], out: Path) -> None:
    from unfold.evaluation.tracking import wandb_logger

    logger = wandb_logger(out)
    logger.log_hyperparams(settings)
    logger.log_table("results", list(rows[0]), [list(row.values()) for row in rows])
    if pictures:
        logger.log_image("plots", [str(path) for path in pictures])
    logger.experiment.finish()


@contextmanager
def _folder(out: str | Path | None, own_settings: str, ranks: Ranks, overwrite: bool, wandb: bool) -> Iterator[Path]:
    """Only rank 0 writes, so only it takes the lock."""
    if out is None and wandb:
        raise InputError("wandb needs a folder: give `out`")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()) if out is None else out)
        ranks.on_first(lambda: stack.enter_context(claimed(folder, own_settings, overwrite)))
        yield folder
