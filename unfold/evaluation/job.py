"""One call of `compare` or `sweep`: its processes, its folder and its options."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import torch

from unfold.compile.accelerator import device_for
from unfold.errors import InputError
from unfold.evaluation.summary import Row
from unfold.evaluation.sweep_folder import holds_settings
from unfold.io.files import locked, require_writable

OUTPUTS = re.compile(  # all that `sweep` and `compare` write
    r"(results|table|pairs|roc|reliability|lost|lost_against_\w+|ser|aer|nmse_db)\.(csv|png|pdf)|table\.(md|tex)"
    r"|settings\.json|(bursts|superseded)\.jsonl|tasks"
)
Result = TypeVar("Result")


class Job(ExitStack):
    """The arguments are those of `unfold.sweep`. Only rank 0 touches the folder, so machines need no shared disk."""

    def __init__(
        self,
        out: str | Path | None,
        accelerator: str,
        allow_import: bool,
        compile: bool,
        redo: Sequence[str] | str,
        overwrite: bool,
        wandb: bool,
    ) -> None:
        super().__init__()
        if out is None and wandb:
            raise InputError("wandb needs a folder: give `out`")
        self.allow_import, self.compile, self.overwrite, self.wandb = allow_import, compile, overwrite, wandb
        self.redo, self.device = [redo] if isinstance(redo, str) else redo, device_for(accelerator)
        self.distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
        self.rank = torch.distributed.get_rank() if self.distributed else 0
        self.ranks = torch.distributed.get_world_size() if self.distributed else 1
        self.folder = Path(self.enter_context(TemporaryDirectory()) if out is None else out)
        self.reports = out is not None and self.rank == 0  # whether this process writes tables and plots

    def begin(self, labels: Collection[str], own_settings: str) -> None:
        """Be the folder's only writer. It is this command's if a sweep's settings match this pattern there."""
        if unknown := [label for label in self.redo if label not in labels]:
            raise InputError(f"redo names {', '.join(unknown)}, but the labels are {', '.join(dict.fromkeys(labels))}")
        self.on_first(lambda: self._claim(own_settings))

    def gather(self, value: Any) -> list[Any]:
        values = [value] * self.ranks
        if self.distributed:
            torch.distributed.all_gather_object(values, value)
        return values

    def on_first(self, work: Callable[[], Result]) -> Result:
        """Rank 0 does the work. Every rank gets its result or its refusal, or the others would wait for ever."""
        outcome: Any = None
        if self.rank == 0:
            try:
                outcome = work()
            except (InputError, OSError) as error:
                outcome = error
        if isinstance(outcome := self.gather(outcome)[0], InputError | OSError):
            raise outcome
        return outcome

    def log(self, settings: Mapping[str, Any], rows: list[Row], pictures: list[Path]) -> None:
        """To wandb, if that was asked for."""
        if self.wandb:
            from unfold.evaluation.tracking import wandb_logger  # slow to import

            logger = wandb_logger(self.folder)
            logger.log_hyperparams(dict(settings))
            logger.log_table("results", list(rows[0]), [list(row.values()) for row in rows])
            if pictures:
                logger.log_image("plots", [str(path) for path in pictures])
            logger.experiment.finish()

    def _claim(self, own_settings: str) -> None:
        require_writable(self.folder / "pairs.csv")
        self.enter_context(locked(self.folder))
        taken = sorted(path.name for path in self.folder.glob("*") if OUTPUTS.fullmatch(path.name))
        if taken and not self.overwrite and not any(map(holds_settings, self.folder.glob(own_settings))):
            raise InputError(
                f"{self.folder}: holds {taken[0]}, which this command did not write. Choose another --out, or give "
                "--overwrite (in Python, overwrite=True)"
            )
