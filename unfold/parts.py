"""Public building blocks for your own receiver, or for your own part of a built-in receiver.

The docstring of `unfold` defines the letters in the shapes. H is the channel, and W is the channel multiplied by the
symbols. "Delay-time" is the delay-Doppler domain after an inverse DFT along Doppler.
"""

from unfold.dsp.demapper import GainPrior, SoftSymbols, demap, soft_amplitudes
from unfold.dsp.scale_fit import fit_scale
from unfold.link.bursts import Bursts, SampledBursts, Truth
from unfold.link.channels import ChannelModel
from unfold.link.differentiable import transmit
from unfold.link.draw import Transmission, draw_transmission
from unfold.link.modem import demodulate
from unfold.link.scenario import Scenario
from unfold.nn.bounded import Bounded, Range
from unfold.numerics import power
from unfold.receivers.bits import bit_llrs
from unfold.receivers.detection import Beliefs, decide
from unfold.receivers.interface import Receiver, Trace
from unfold.receivers.losses import belief_losses, nmse
from unfold.receivers.mp_gamp.config import NetworkConfig
from unfold.receivers.mp_gamp.denoiser import Posterior
from unfold.receivers.mp_gamp.estimate import Estimate
from unfold.receivers.mp_gamp.head.features import device_features
from unfold.receivers.mp_gamp.head.heads import Head, HeadConfig
from unfold.receivers.mp_gamp.layer import Denoiser, MessagePassingLayer, Messages, Output, State
from unfold.receivers.readouts.interface import Reading, Readout
from unfold.receivers.readouts.paths import PathReadout
from unfold.receivers.readouts.taps import TapReadout
from unfold.receivers.unfolded import Iterate, Problem, UnfoldedReceiver
from unfold.sensing.interface import Burst, Found, Search
from unfold.sensing.operator import SensingOperator
from unfold.sensing.paths.em import PathEm
from unfold.sensing.paths.operator import PathOperator, SlotSignals
from unfold.sensing.paths.searches import PathSearch, SampleSearch
from unfold.sensing.taps.acquisition import Acquisition, Candidates
from unfold.sensing.taps.sensing import TapSearch

__all__ = [
    "Acquisition",
    "Beliefs",
    "Bounded",
    "Burst",
    "Bursts",
    "Candidates",
    "ChannelModel",
    "Denoiser",
    "Estimate",
    "Found",
    "GainPrior",
    "Head",
    "HeadConfig",
    "Iterate",
    "MessagePassingLayer",
    "Messages",
    "NetworkConfig",
    "Output",
    "PathEm",
    "PathOperator",
    "PathReadout",
    "PathSearch",
    "Posterior",
    "Problem",
    "Range",
    "Reading",
    "Readout",
    "Receiver",
    "SampleSearch",
    "SampledBursts",
    "Scenario",
    "Search",
    "SensingOperator",
    "SlotSignals",
    "SoftSymbols",
    "State",
    "TapReadout",
    "TapSearch",
    "Trace",
    "Transmission",
    "Truth",
    "UnfoldedReceiver",
    "belief_losses",
    "bit_llrs",
    "decide",
    "demap",
    "demodulate",
    "device_features",
    "draw_transmission",
    "fit_scale",
    "nmse",
    "power",
    "soft_amplitudes",
    "transmit",
]
