"""A run's folder, and the one process that writes to it."""

import csv
from collections.abc import Sequence
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import environments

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


def wanted_folder(root: str | Path | None, name: str | None) -> Path:
    return Path(root or "runs") / (name or datetime.now().strftime("%Y%m%d-%H%M%S"))


def claim_folder(wanted: Path) -> Path:
    """Make the folder, or one with a number after its name if it exists."""
    for attempt in count(1):
        folder = wanted if attempt == 1 else wanted.with_name(f"{wanted.name}-{attempt}")
        try:
            folder.mkdir(parents=True)
            break
        except FileExistsError:
            continue
    return folder


def csv_logger(folder: Path, step: int = 0) -> CSVLogger:
    """A logger of metrics.csv that keeps the file's rows from before `step`. Lightning's would delete them."""
    path, logger = folder / "metrics.csv", CSVLogger(folder, name="", version="")
    if step and path.exists():
        with path.open(newline="", encoding="utf-8") as file:
            rows = [{key: float(text) for key, text in row.items() if key and text} for row in csv.DictReader(file)]
        for row in rows:
            logged_at = int(row.pop("step", step + 1))
            if logged_at < step or (logged_at == step and "train/loss" not in row):
                logger.experiment.log_metrics(row, logged_at)
        logger.experiment.save()
    return logger
