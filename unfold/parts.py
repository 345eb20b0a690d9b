"""What your own head, layer, denoiser or receiver subclasses and calls. These names are public."""

from unfold.core.bounded import Bounded, Range
from unfold.core.detection import Beliefs
from unfold.core.interface import Receiver
from unfold.core.scale_fit import fit_scale
from unfold.unrolled.config import NetworkConfig
from unfold.unrolled.denoiser import Posterior
from unfold.unrolled.estimate import Estimate
from unfold.unrolled.head.features import device_features
from unfold.unrolled.head.heads import Head
from unfold.unrolled.layer import Denoiser, MessagePassingLayer, Messages, Output, State

__all__ = [
    "Beliefs",
    "Bounded",
    "Denoiser",
    "Estimate",
    "Head",
    "MessagePassingLayer",
    "Messages",
    "NetworkConfig",
    "Output",
    "Posterior",
    "Range",
    "Receiver",
    "State",
    "device_features",
    "fit_scale",
]
