"""The index of each coefficient of a track's phase. Those after CHIRP are its higher degrees in time."""

DOPPLER = 0  # in cycles a symbol
DELAY = 1  # in samples after the track's start
DRIFT = 2  # of the delay over the burst, in samples
CHIRP = 3  # the quadratic phase, in cycles RMS
CONSTANT = -1  # in cycles. It keeps the amplitudes valid when the other parameters move
