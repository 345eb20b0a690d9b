"""The hand-set numbers of the front end. Write `tuning.NAME`: TorchScript reads a module's attribute, but no global.

Each kind of interference has a gate, which noise and packets all but never open, and a lower threshold for the weights
behind it. All are ratios of powers.
"""

# Carriers
CARRIER_RATIO = 25.0  # a bin's power over the same offset's in other subcarriers. A device stays near 1 at any SNR
CARRIER_SHARE = 0.2  # of the power near it must be in that bin. A modulated signal is left to the excision
CARRIER_PROBES = 4  # sums of the antennas that are examined. One or two would have directions in which they are deaf
CARRIER_PARTS = 4  # of a burst, in the weakest of which
STEADY_SHARE = 0.2  # a carrier has this much of its power in the strongest. Subtracting any other would add a tone
DC_PARTS = 8  # of a burst, each weighted by its own variance
MIN_FLOOR_BINS = 8  # averaged for that comparison, so that a short burst's noise cannot pass the ratio

# Frames, in periods of M samples. That is also their count of bins in a subcarrier spacing
LONG_PERIODS = 32  # 1 ms in the paper's link: it resolves a comb's lines
SHORT_PERIODS = 4  # follows a sweep that crosses the band within a long frame
CELLS_PER_FRAME = 1.7  # the independent values that each frame adds to a mean of smoothed cells
SHORT_SAMPLING = 37  # a median of every so many short cells is enough. It shares no factor with a frame's size
SHORT_ADVANTAGE = 0.8  # short frames are used if their geometric mean power is below this share of the long ones'

# What packets may add to a cell
MIN_COMB_PERIODS = 6  # in a symbol. With fewer, a few packets fill every offset, as noise does
MEDIAN_TO_MEAN = 0.9  # of smoothed cells of noise, over the subcarriers
CELL_QUARTILE = 0.68  # their lower quartile, over their mean
FRAME_QUARTILE = 0.92  # the same for the frames' levels
NOISE_RIPPLE = 1.8  # in noise, no offset's median stands further above its frame's level
GATE_MARGIN = 6.0  # multipath lifts one line of a comb this far above the median line
WEIGHT_MARGIN = 1.5  # behind a gate, a few of a packet's cells are a small price for less interference
SKIRT_SHARE = 0.17  # of the combs' mean power: three times their sidelobes, half a spacing away

# Narrowband and swept signals
CELL_GATE = 9.0  # a smoothed cell of noise passes this once in 1e11
CELL_THRESHOLD = 3.0  # and this once in 1,000
FLOOR_RIPPLE = 2.0  # left alone. A resampler that lets the band's ends alias doubles the noise there
STEADY_GATE_SIGMAS = 7.0  # by which a frequency's mean over the frames must exceed that,
STEADY_SIGMAS = 4.0  # and by which its median must then exceed the floor to be weighted down
WHITENED_RATIO = 4.0  # up to here a level is whitened, as a filter's gain should be; beyond, it is weighted by 1/power

# Impulses and bursts
MIN_CHUNK = 16  # samples. Power is measured over whole periods, in which a packet's is constant
MIN_MEDIAN_CHUNKS = 9  # of the running median that gives the usual power; otherwise it spans a symbol
CHUNK_GATE = 3.5  # a chunk of noise passes this once in 1e8
SAMPLE_GATE = 24.0  # and one sample this once in 1e9
PULSE_SAMPLES = 5  # the shortest stretch that is blanked,
PULSE_THRESHOLD = 4.0  # if it is this loud. No part of a period of 16 is
CHUNK_THRESHOLD = 2.2  # then any chunk that is still this loud
BURST_GATE = 2.5  # a frame's level over the floor
BURST_THRESHOLD = 1.5  # behind a gate, a frame this loud is held against the floor, and not against its own level
BAND_THRESHOLD = 2.2  # and so a whole subcarrier this loud is weighted down
SILENCE = 1e-8  # of the mean power. Below it lie zeros, which are no measure of the floor
WHITE_RIPPLE = 0.12  # the quieter offsets of white noise differ by no more than this,
WHITE_RIPPLE_SIGMAS = 3.0  # and this many deviations. Those of a crowd of packets do
CROWD_RIPPLE = 0.28  # by which the offsets' upper quartile exceeds their lowest tenth. A crowd gives 0.37 or more,
CROWD_RIPPLE_FRAMES = 21  # and noise under 0.21 in so many frames. In fewer, it gives more

# Directions
RIDGE = 1e-5  # of an antenna's power: single precision shows no noise below it
LOUD_SPREADS = 5.0  # times sqrt(Na / samples), over the median eigenvalue. Noise alone reaches 2
PACKET_PEDESTAL = 1.0  # a crowd of packets fills even its quieter offsets with up to this much of its combs' power
STRONG_JAMMER = 3.0  # above this, all of a direction's power counts, since the noise need not be flat over the band
WHITENING_MARGIN = 1.1  # on a direction's excess, since any that is left looks like a comb at every offset
