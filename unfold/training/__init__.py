"""Training with Lightning. These names are public, and work with any Trainer."""

from unfold.training.captures import CaptureDataModule
from unfold.training.data import BurstDataModule
from unfold.training.module import ReceiverModule

__all__ = ["BurstDataModule", "CaptureDataModule", "ReceiverModule"]
