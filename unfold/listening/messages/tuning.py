"""The hand-set numbers of the message receiver. A "sigma" is one standard deviation of a statistic in noise alone."""

# Tracking the gain
CHIRP_DEVIATION = 0.08  # in cycles a block: the error in frequency of the weakest message that can be decoded
CHIRP_REACH = 3.0  # deviations
LINEWIDTHS_HZ = (0.03, 0.5, 2.0, 8.0)  # from a TCXO to the poorest oscillator whose blocks stay coherent
SCATTER = ((0.0, 0.0), (0.15, 10.0), (0.5, 3.0), (0.7, 10.0))  # its share of the power, and its Doppler spread in Hz
LEAST_STRENGTH = 0.05  # of the noise, and far below what can be decoded

# Each turn through the demapper and the decoder: its iterations, and the bits that the demapper must yield for each
# bit of the word, or else the message is given up. Most messages need only the first turn.
TURNS = ((3, 0.75), (4, 0.8), (6, 0.85), (8, 0.9), *[(8, 1.0)] * 5)

# What is searched
CRYSTAL_PPM = 25.0  # a cheap radio's error, on top of the orbit's Doppler
STEEPEST_RATE, RISING_RATE = 1.3, 0.15  # times the rate overhead: room for a lower orbit, and for a warming oscillator
MOST_RATES = 256  # on the search's grid, which then takes about a gigabyte

# Following a Doppler that bends, or is steeper than those rates
BEND_SIGMAS = 6.0  # of a hit that failed as a straight line; noise hardly reaches it
BEND_COMB_SIGMAS = 5.5  # of a comb that is left when all is cancelled; nor does noise reach this
BEND_COMB_SHARE = 0.25  # of that comb, at the other offsets through which its message may sweep
BEND_PIECES = 8  # of a message. Within one, a sweep over three lines of 1/Tsym stays in one comb
PATCHY_LEVEL = 0.03  # of a decoded message's mean power. If it falls below this, which few fades do, try a curve,
CURVE_GAIN = 1.05  # and keep that if it holds this many times the line's power
BEND_STEP = 4  # bins from one half block to the next: its resolution, beyond which it would lose coherence
BEND_COST = 0.025  # of a step of one bin, in mean levels. It carries the path through a fade
BEND_DEGREE = 5  # of the polynomial. A crystal that warms up needs three

# The view
SLOT_SYMBOLS = 56  # the front end's block: 41 ms at a spacing of 30 kHz
HOP_SLOTS = 30  # at 30 kHz; 1.2 s at any spacing. A longer hop repeats less work, but rows come later
STRETCH_HOPS = 8  # for one worker: 9 s, of which a fifth is decoded twice
LEVEL_STRIDE = 13  # samples between those that measure an antenna's power; prime to the period
SPILL = 0.02  # the share of a beam that may be left out with the rows that do not face the spot: 0.1 dB
CROWDING = 0.6  # search a comb again if messages of this much power, over its noise, were cancelled from it
MOST_ROUNDS = 12  # of searching again in one step
DYNAMIC_RANGE = 1e-5  # of power. Single precision shows nothing further below the strongest signal

# The survey
COMB_SIGMAS = 3.7  # with the share below, noise passes this in one or two places in a step
SIDELOBE_SHARE = 0.08  # of the highest comb at an offset. A uniform array's sidelobes stay under this
SAME_BEAM = 0.7  # the squared correlation within which one beam serves, at a loss of 1.5 dB at most
MOST_BEAMS = 20  # in one search; a 4 x 4 array tells no more directions apart
MASKING_SNR = 1.0  # of a chip. The sidelobes of a stronger message pass COMB_SIGMAS, so the survey is made again
FAMILIAR_MESSAGES, FAMILIAR_S = 64, 20.0  # the latest ones, whose beams and Dopplers are always searched
FAMILIAR_BEAMS = 4  # cover a spot of 110 km, seen from overhead
FAMILIAR_MARGIN_LINES = 0.513  # a comb half a line from a familiar one is still searched
FAMILIAR_REACH_HZ = 5e3  # half a spot's spread, for a lone message

# The search
STARTS_PER_SYMBOL = 3  # a message between two of them loses 1.6 dB, and 0.7 dB on average
PAIRS = 245.0  # times (symbols / word bits)^2: the products that put the weakest decodable message at 7 sigmas
LEAST_LAGS, MOST_LAGS = 3, 12  # fewer give no Doppler; the cost grows with the square
FREQUENCIES_PER_LAG = 3  # half a step turns the longest lag by 60 degrees
RATE_SLACK = 0.1  # of a step, by which the rates' grid may fall short before it takes another
COMB_REACH = 0.3  # in lines of 1/Tsym. Combs are half a line apart
HIT_SIGMAS = 5.0  # noise passes this a few times a second in one beam
SAME_HIT_LINES = 0.1  # two steps of the grid of frequencies
LINE_OVERSAMPLING = 4  # of a block's periodogram
COMBS_AT_ONCE = 2  # for the cache

# Synchronising
MARGIN_PERIODS = 5  # the search's start is within this many periods
DELAYS_PER_SAMPLE = 4  # close enough for a parabola through three of them
DRIFT_STEP = 0.5  # samples over a message
SYNC_EVIDENCE = 12.0  # noise passes this in about one hit in 50; the weakest decodable message has 30
DOPPLER_STEPS = 3  # of Newton's method
NOISE_BLOCKS = 9  # over which the noise is averaged, unless a block's own is
NOISE_OUTLIER = 2.0  # this many times as high
LEAST_NOISE = 0.25  # of its mean over the message, where the recording is blank
HIGHEST_SNR = 1e4  # assumed of a recording without noise
BLOCK_PHASES = 16  # half a step loses 2%, and a wrong count of spacings at least 6%

# Cancelling
BATCH = 16  # messages that are decoded together
BATCH_RANGE = 0.1  # of the strongest one's power
SKETCH_LIMIT = 7.0  # a chip's SNR times the drift in samples, at which a sketch leaves 1% of the noise
GAIN_HOLD_S = 67e-6  # over which the gain and the Doppler are held

# The rows
CENTRED = 0.85  # a beam's share in the view's first row, below which the first rows bias its direction by 0.005
NOISE_STRIDE = 29  # samples between those that measure the noise under a message: 10,000 give it to 0.06 dB
RECORDED_QUANTILE = 0.8  # of the half blocks' powers. Less than a fifth of a message never decodes
BLANK_LEVEL = 0.05  # of that power: a half block with less holds no samples, not even noise

# Counting
ECHO_SAMPLES = 48  # the same bytes within this time are one message, at any Doppler;
REPEAT_AIRTIMES, SAME_DOPPLER_HZ = 0.9, 20.0  # and within both of these too, since a recorder may drop samples
SIDELOBE_STRENGTH = 0.1  # of a message's, which none of its sidelobes in time reaches
FOUND_EVIDENCE = 22.0  # noise passes this in one hit in a million
CLEAR_SNR = 4.0  # 6 dB, at which every code rate decodes
UNEXPLAINED_SIGMAS = 12.0  # a message with such a comb is always found
