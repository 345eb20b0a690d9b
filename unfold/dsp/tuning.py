"""The hand-set numbers that receivers of raw samples share.

Write `tuning.NAME` in the code: TorchScript reads a module's attribute, but not a global.
"""

# Directions
DIRECTIONS_PER_BEAMWIDTH = 4  # a plane wave between two of them loses under 0.5 dB
DIRECTION_STEPS = 2  # Newton steps from that grid,
MAX_DIRECTION_STEP = 0.1  # each within the main lobe
RESTORING_STEPS = 4  # each leaves the share of a direction's error that the front end took of the beam

# The amplifier
KNOTS = 10  # of an amplifier's curve, which is smooth
LAST_KNOT = 2.7  # the amplitude at which its curve ends, over the RMS. Under 0.1% of Gaussian samples lie beyond

# The demapper
GAIN_PRIOR_DOF = 5.0  # of the gain's prior, a Student's t, whose tails forgive a device in a fade
GAIN_PHASES = 24  # of the coarse grid of gains: 15 degrees apart, well within EM's reach
GAINS_PER_LEVEL = 3  # its magnitudes, for each level of the alphabet,
MAX_GAINS = 48  # up to this many
COARSE_GAINS = 2  # for each complex level. With so few, two fits of positive levels can share a peak
GAIN_MARGIN = 0.05  # in the logarithm, beyond the gains of a packet of one level alone
MIN_LEVEL = 0.1  # bounds that grid where a level lies near zero
GRID_VARIANCE = 0.02  # the grid's own error, which joins the noise so that a strong packet finds its nearest point
SCORES_AT_ONCE = 2**17  # of symbols on that grid, so that a crowd's stay in the cache
GAIN_CANDIDATES = 10  # the grid's peaks that EM refines
SOFT_CANDIDATES = 3  # the same for a posterior mean, which every layer computes and the unlikely fits hardly move
SOFT_GAINS = (0.87, 1.07)  # its range of sizes over the RMS: noise lowers them, and a payload moves them by a tenth
LEVELS_PER_SOFT_GAIN = 2  # more levels lie closer together, and need more sizes
SOFT_SKIPPED_STEPS = 2  # of its EM
PILOT_NATS = 1e4  # against any other level than a pilot's
ANNEALING_VARIANCES = (0.01, 0.003, 0.0)  # added in EM's steps, as the grid's error shrinks
TOLERATED_LEVEL_ERROR = 1.5  # noise alone gives 1. Beyond this the variance was too low, and is scaled up
WITHOUT_TOP_LEVEL = 0.9  # the most confidence in a packet without the largest level, which an amplifier may have hidden
MODEL_LEVEL_ERROR = 2.0  # error beyond this is the model's, not noise;
DOUBTFUL_ERROR_SHARE = 0.012  # at this share of the levels' squared spacing it halves the confidence. Wrong fits
# behind an amplifier leave 0.005 or more, and right ones on an ideal link under 0.001

# The tuner's filter
DOPPLER_MEMORY_S = 5.0  # a pass moves the Doppler by under 3 kHz in this time
DOPPLER_PACKETS = 16  # enough to show the spread of a spot's Dopplers
FREE_DOPPLER_SPACINGS = 0.7  # the outer subcarriers lie half a spacing inside the band, so this spread needs no more
MAX_WIDENING = 0.75  # of the band, which the doubled rate holds with room for its own filter
EDGE_SPACINGS = 0.2  # the filter's transition. Its impulse response then fits within the overlap of the blocks
