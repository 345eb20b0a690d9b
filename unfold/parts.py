"""Public building blocks for your own receiver, or for your own part of a built-in receiver.

The docstring of `unfold` defines the letters in the shapes. H is the channel, and W is the channel multiplied by the
symbols. "Delay-time" is the delay-Doppler domain after an inverse DFT along Doppler.
"""

from unfold.link.bursts import Bursts, SampledBursts, Truth
from unfold.link.channels import ChannelModel
from unfold.link.differentiable import transmit
from unfold.link.draw import Transmission, draw_transmission
from unfold.link.modem import demodulate
from unfold.link.scenario import Scenario
from unfold.numerics import power
from unfold.receivers.common.acquisition import Acquisition, Candidates
from unfold.receivers.common.bounded import Bounded, Range
from unfold.receivers.common.detection import Beliefs, decide
from unfold.receivers.common.interface import Receiver, Trace
from unfold.receivers.common.losses import belief_losses, nmse
from unfold.receivers.common.operator import SensingOperator
from unfold.receivers.common.scale_fit import fit_scale
from unfold.receivers.common.unfolded import Iterate, Problem, UnfoldedReceiver
from unfold.receivers.unrolled.config import NetworkConfig
from unfold.receivers.unrolled.denoiser import Posterior
from unfold.receivers.unrolled.estimate import Estimate
from unfold.receivers.unrolled.head.features import device_features
from unfold.receivers.unrolled.head.heads import Head, HeadConfig
from unfold.receivers.unrolled.layer import Denoiser, MessagePassingLayer, Messages, Output, State

__all__ = [
    "Acquisition",
    "Beliefs",
    "Bounded",
    "Bursts",
    "Candidates",
    "ChannelModel",
    "Denoiser",
    "Estimate",
    "Head",
    "HeadConfig",
    "Iterate",
    "MessagePassingLayer",
    "Messages",
    "NetworkConfig",
    "Output",
    "Posterior",
    "Problem",
    "Range",
    "Receiver",
    "SampledBursts",
    "Scenario",
    "SensingOperator",
    "State",
    "Trace",
    "Transmission",
    "Truth",
    "UnfoldedReceiver",
    "belief_losses",
    "decide",
    "demodulate",
    "device_features",
    "draw_transmission",
    "fit_scale",
    "nmse",
    "power",
    "transmit",
]
