"""The hand-set numbers of the sliding search. A "sigma" is one standard deviation of a comb's height in noise alone."""

from typing import NamedTuple


class Effort(NamedTuple):
    """How hard one pass of a search looks."""

    sigmas: float  # the least height of a comb
    combs: int  # the most combs
    starts: int | None  # the likeliest starts of each; None tries them all
    lags: int
    waits: bool  # it leaves the newest window to the next view, which sees all of those packets


# Each pass runs only if those before it found nothing.
EFFORTS = (
    Effort(sigmas=7.0, combs=8, starts=12, lags=3, waits=False),  # clear packets, cheaply
    Effort(sigmas=8.0, combs=2, starts=None, lags=3, waits=True),  # packets in one comb hide each other's onsets
    Effort(sigmas=3.7, combs=5, starts=18, lags=5, waits=True),  # weak packets; most lower combs are noise
    Effort(sigmas=5.3, combs=1, starts=72, lags=5, waits=True),  # noise seldom makes this, but may hide its onset
)

# Where to search
HOP_BURSTS = 2  # by which the view moves. Most of a step's cost is the same for any count of tracks
AHEAD_BURSTS = 1.5  # in view beyond that: when a packet leaves, half of every packet that overlaps it has been seen
STRETCH_HOPS = 12  # of a stretch with its lead. What it shares with its neighbours then adds a tenth to the work
SPARE_BURSTS = 0.25  # so that its last step passes its end, and no further one is needed
BASIS_MARGIN_SIGMAS = 0.9  # a view's six windows give noise more chances to bring a beam into the basis
COMBS_PER_WINDOW = 6  # at 40 packets a second, a window holds about three packets
SAME_COMB_LINES = 0.6  # two windows show one packet if their combs are closer than this, in units of 1/Tsym,
SAME_COMB_BEAM = 0.6  # and their beams have this squared correlation
QUIET_QUANTILE = 0.2  # of a comb's energy by symbol. A packet fills under a third of the view, so this is noise
QUIET_TO_MEAN = 1.2  # that quantile lies below the noise's mean by about this
START_REACH_BURSTS = 0.75  # a packet that starts further from a window hardly overlaps it
FAMILIAR_PACKETS = 4  # the latest ones, near whose offset and direction weak combs are favoured

# What is reported
REMEMBERED_PACKETS = 32  # they show the Dopplers, and what a strong packet leaves at the view's edge
CERTAIN_CONFIDENCE = 0.95  # more energy would change at most one such payload in twenty
STRONG_EBN0_DB = 20.0  # noise alone leaves no such packet in doubt
SURE_CONFIDENCE = 0.5  # the payload is more likely right than wrong
MISREAD_LEVEL_ERROR = 3.0  # noise alone gives 1, so such a packet is strong and does not fit the alphabet
UNEXPLAINED_SIGMAS = 15.0  # a packet with such a comb is always acquired, if its code is known
CROWDED_DEVICES = 8  # found in one view. Wrong codes or settings find one or two, and 40 packets a second about five
RESIDUE_SHARE = 0.05  # of the strongest packet's energy, which cancelling it never leaves
DOPPLER_CONFIDENCE = 0.9  # only such packets show the Dopplers, since a doubtful one may be a whole spacing off
SAME_DOPPLER_HZ = 100.0  # a device's overlapping packets that are this close are parts of one
MISTUNED_SHARE = 0.05  # of the sure packets must lie beyond the search before the tuning is blamed
CRYSTAL_HZ = 110e3  # a doubtful packet is tried this much further off: a radio's crystal at 2 GHz and 55 ppm
RETUNING_STEPS = 2  # EM steps at the frequency that this finds. The delay is a fraction of a sample off

# Erasures
ERASURE_RATIO = 3.0  # a cell is missing if it lacks this much power over the noise: 2.4 deviations
REFILL_STEPS = 8  # each leaves about the missing share of the error
MAX_REFILLED = 0.9  # of a track's energy, which keeps the variance finite
