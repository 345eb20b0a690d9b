import pytest
from lightning.pytorch.loggers.logger import DummyLogger
from PIL import Image

from unfold.training import dashboard, run

READ_WANDB = ("test_wandb", "test_slurm")


class Blank:
    def __init__(self, *_):
        pass

    def savefig(self, path, **_):
        Image.new("L", (1, 1)).save(path, "PNG")


@pytest.fixture(autouse=True)
def no_pictures_or_wandb(monkeypatch, request):
    """These would take most of the tests' time. The runs that several tests share have both."""
    for name in ("curves", "confusion", "constants", "constellation"):
        monkeypatch.setattr(dashboard, f"plot_{name}", Blank)
    if request.path.stem not in READ_WANDB:
        monkeypatch.setattr(run, "wandb_logger", lambda *_: DummyLogger())
