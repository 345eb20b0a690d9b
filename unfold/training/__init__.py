"""The public classes for training. They work with any Lightning `Trainer`."""

from unfold.training.data import BurstDataModule, CaptureDataModule
from unfold.training.module import ReceiverModule

__all__ = ["BurstDataModule", "CaptureDataModule", "ReceiverModule"]
