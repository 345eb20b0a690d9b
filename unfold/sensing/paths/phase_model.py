"""The index of each coefficient of a track's phase. After CHIRP come higher degrees in time, and a constant."""

DOPPLER = 0  # in cycles a symbol
DELAY = 1  # in samples after the track's start
DRIFT = 2  # of the delay over the burst, in samples
CHIRP = 3  # the quadratic phase, in cycles RMS
