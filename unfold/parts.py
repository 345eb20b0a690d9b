"""Public building blocks for your own receiver, or for your own part of a built-in receiver.

The docstring of `unfold` defines the letters in the shapes. H is the channel, and W is the channel multiplied by the
symbols. "Delay-time" is the delay-Doppler domain after an inverse DFT along Doppler.
"""

from unfold.dsp.scale_fit import fit_scale
from unfold.link.bursts import Bursts, SampledBursts, Truth
from unfold.link.channels import ChannelModel
from unfold.link.differentiable import transmit
from unfold.link.draw import Transmission, draw_transmission
from unfold.link.modem import demodulate
from unfold.link.scenario import Scenario
from unfold.nn.bounded import Bounded, Range
from unfold.numerics import power
from unfold.receivers.detection import Beliefs, decide
from unfold.receivers.interface import Receiver, Trace
from unfold.receivers.losses import belief_losses, nmse
from unfold.receivers.unfolded.mp_gamp.config import NetworkConfig
from unfold.receivers.unfolded.mp_gamp.denoiser import Posterior
from unfold.receivers.unfolded.mp_gamp.estimate import Estimate
from unfold.receivers.unfolded.mp_gamp.head.features import device_features
from unfold.receivers.unfolded.mp_gamp.head.heads import Head, HeadConfig
from unfold.receivers.unfolded.mp_gamp.layer import Denoiser, MessagePassingLayer, Messages, Output, State
from unfold.receivers.unfolded.receiver import Iterate, Problem, UnfoldedReceiver
from unfold.sensing.taps.acquisition import Acquisition, Candidates
from unfold.sensing.operator import SensingOperator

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
