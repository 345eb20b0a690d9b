"""A run's folder, and the one process that writes to it."""

import csv
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import environments

from unfold.io.files import make_folder

# In the order in which Lightning tries them. It detects the last everywhere.
LAUNCHERS = (
    environments.TorchElasticEnvironment,
    environments.SLURMEnvironment,
    environments.LSFEnvironment,
    environments.MPIEnvironment,
    environments.LightningEnvironment,
)


def cluster_environment(plugins: Sequence[Any]) -> environments.ClusterEnvironment:
    """What the trainer will choose. The folder is named before there is a trainer to ask."""
    given = [plugin for plugin in plugins if isinstance(plugin, environments.ClusterEnvironment)]
    return given[0] if given else next(launcher for launcher in LAUNCHERS if launcher.detect())()


def is_first_process(environment: environments.ClusterEnvironment) -> bool:
    return environment.node_rank() == 0 and environment.local_rank() == 0


def numbered(name: str) -> Iterator[str]:
    """NAME, NAME-2, NAME-3 and so on."""
    return (name if number == 1 else f"{name}-{number}" for number in count(1))


def claim_folder(wanted: Path) -> Path:
    """Make the folder, or one with a number after its name if it exists. No two runs can make the same."""
    make_folder(wanted.parent)
    for name in numbered(wanted.name):
        with suppress(FileExistsError):
            (wanted.parent / name).mkdir()
            break
    return wanted.parent / name


def csv_logger(folder: Path, step: int = 0) -> CSVLogger:
    """A logger of metrics.csv that keeps the file's rows from before `step`. Lightning's would delete them."""
    path, logger = folder / "metrics.csv", CSVLogger(folder, name="", version="")
    if step and path.exists():
        for row in _whole_rows(path):
            logged_at = int(row.pop("step", step + 1))
            if logged_at < step or (logged_at == step and "train/loss" not in row):
                logger.experiment.log_metrics(row, logged_at)
        logger.experiment.save()
    return logger


def _whole_rows(path: Path) -> list[dict[str, float]]:
    """A kill or a full disk may have cut the last line, even within a number, or left zeros in its place."""
    lines, rows = path.read_text(encoding="utf-8", errors="replace").replace("\0", "?").split("\n")[:-1], []
    for row in csv.DictReader(lines):
        with suppress(ValueError):
            rows.append({key: float(text) for key, text in row.items() if key and text})
    return rows
