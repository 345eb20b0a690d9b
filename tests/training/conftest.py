from functools import cache

import pytest
from lightning.pytorch.loggers.logger import DummyLogger
from PIL import Image

from unfold.commands import train_run
from unfold.training import dashboard, run

READ_WANDB = ("test_wandb", "test_slurm")
shared_parser = cache(train_run.new_parser)


class Blank:
    def __init__(self, *_):
        pass

    def savefig(self, path, **_):
        Image.new("L", (1, 1)).save(path, "PNG")


@pytest.fixture(autouse=True)
def quick_runs(monkeypatch, request):
    """A new parser, pictures and wandb would take half of the time. The runs that several tests share have them."""
    monkeypatch.setattr(train_run, "new_parser", shared_parser)
    for name in ("curves", "confusion", "constants", "constellation"):
        monkeypatch.setattr(dashboard, f"plot_{name}", Blank)
    if request.path.stem not in READ_WANDB:
        monkeypatch.setattr(run, "wandb_logger", lambda *_: DummyLogger())
