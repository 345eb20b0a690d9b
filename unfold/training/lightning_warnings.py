"""Lightning's warnings and errors: the harmless warnings are hidden, and an error about a setting is an InputError."""

import logging
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from jsonargparse import ArgumentError
from lightning.fabric.utilities.exceptions import MisconfigurationException

from unfold.errors import InputError, one_line
from unfold.io.private_api import UNSERIALISED

CHATTY = (
    *(f"lightning.fabric.utilities.{name}" for name in ("rank_zero", "seed", "distributed")),
    *(f"lightning.pytorch.{name}" for name in ("utilities.rank_zero", "accelerators.cuda")),
)
HARMLESS = (
    f"(?s).*{UNSERIALISED}",
    ".*does not have many workers",
    ".*LeafSpec",
    ".*exists and is not empty",
    ".*smaller than the logging interval",
    ".*in eval mode at the start of training",  # frozen parts are
    ".*your dataloader is not resumable",  # its sampler is
    "Using `DistributedSampler` with the dataloaders",  # ours repeat no burst
    ".*callbacks used to create the checkpoint",
)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    levels = {logger: logger.level for logger in map(logging.getLogger, CHATTY)}
    with warnings.catch_warnings():
        for text in HARMLESS:
            warnings.filterwarnings("ignore", text)
        try:
            for logger in levels:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in levels.items():
                logger.setLevel(level)


@contextmanager
def refusals_as_input_errors(whose: str = "the trainer's") -> Iterator[None]:
    """An error that Lightning or an optimiser raises is about a setting. One from a receiver keeps its traceback."""
    try:
        yield
    except ArgumentError as error:
        raise InputError(one_line(error)) from error
    except InputError:
        raise
    except (MisconfigurationException, ValueError, RuntimeError, ImportError, AssertionError) as error:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if frame.f_globals["__name__"].startswith("torch.optim."):
            raise InputError(f"optimizer: it cannot train this model: {one_line(error) or repr(error)}") from error
        if not frame.f_globals["__name__"].startswith(("lightning.", "jsonargparse.")):
            raise
        raise InputError(f"{whose} settings: {one_line(error)}") from error
