"""What your own head, layer, denoiser or receiver subclasses and calls. These names are public."""

from unfold.receivers.common.bounded import Bounded, Range
from unfold.receivers.common.detection import Beliefs
from unfold.receivers.common.interface import Receiver
from unfold.receivers.common.scale_fit import fit_scale
from unfold.receivers.unrolled.config import NetworkConfig
from unfold.receivers.unrolled.denoiser import Posterior
from unfold.receivers.unrolled.estimate import Estimate
from unfold.receivers.unrolled.head.features import device_features
from unfold.receivers.unrolled.head.heads import Head
from unfold.receivers.unrolled.layer import Denoiser, MessagePassingLayer, Messages, Output, State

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
