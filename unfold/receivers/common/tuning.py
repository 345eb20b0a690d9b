"""The hand-set numbers that receivers of raw samples share.

Write `tuning.NAME` in the code: TorchScript reads a module's attribute, but not a global.
"""

# Directions
DIRECTIONS_PER_BEAMWIDTH = 4  # a plane wave between two of them loses under 0.5 dB
DIRECTION_STEPS = 2  # Newton steps from that grid,
MAX_DIRECTION_STEP = 0.1  # each within the main lobe
RESTORING_STEPS = 4  # each leaves the share of a direction's error that the front end took of the beam

# The tuner's filter
DOPPLER_MEMORY_S = 5.0  # a pass moves the Doppler by under 3 kHz in this time
DOPPLER_PACKETS = 16  # enough to show the spread of a spot's Dopplers
FREE_DOPPLER_SPACINGS = 0.7  # the outer subcarriers lie half a spacing inside the band, so this spread needs no more
MAX_WIDENING = 0.75  # of the band, which the doubled rate holds with room for its own filter
EDGE_SPACINGS = 0.2  # the filter's transition. Its impulse response then fits within the overlap of the blocks
