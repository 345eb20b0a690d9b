"""The public classes for training. They work with any Lightning `Trainer`."""

from unfold.training.captures import CaptureDataModule
from unfold.training.data import BurstDataModule
from unfold.training.module import ReceiverModule

__all__ = ["BurstDataModule", "CaptureDataModule", "ReceiverModule"]
