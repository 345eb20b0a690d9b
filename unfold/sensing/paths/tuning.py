"""The hand-set numbers of the search for real paths and of their tracking, step by step.

Write `tuning.NAME` in the code: TorchScript reads a module's attribute, but not a global. A "sigma" is one standard
deviation of a comb's height in noise alone, and a "line" is 1/Tsym.
"""

DOPPLER_HZ = 55e3  # searched in raw samples: a low orbit at 2 GHz, and a few ppm of a device's clock
CARRIERS = 4  # the most interfering carriers that the front end subtracts

# The search for combs
COMBS = 16  # examined in one search: more than a spot's devices show apart
COMB_SIGMAS = 2.3  # a lower comb is seldom a device that could be decoded
FAMILIAR_BONUS_SIGMAS = 2.5  # for a peak at the known devices' offset and direction: in a spot, all are near there
PEAKS_PER_COMB = 6  # examined for each comb that is kept, since most peaks are sidelobes of stronger ones
BEAM_ITERATIONS = 3  # power iterations; a comb that is clear enough to gain from them converges that fast
SHADOW_SHARE = 0.5  # if a stronger comb explains this much of a peak, the peak's eigenvector would be that comb's
SIDELOBE_MARGIN = 1.2  # a stronger comb's predicted sidelobe is enlarged by this, since its own beam is noisy
CERTAIN_OFFSET_SIGMAS = 12.0  # noise cannot move a peak of this height to the next offset
NEIGHBOUR_PENALTY_SIGMAS = 0.3  # so that a peak is tried before the offsets beside it
UNCHANGED_SIGMAS = 0.3  # a comb whose height moved less, and whose beam
UNCHANGED_BEAM = 0.95  # has this squared correlation with its earlier one, would give the same search again

# Acquisition
CLEAR_SIGMAS = 6.0  # noise seldom makes such a comb, so these are searched first,
CLEAR_LAGS = 3  # and on few lags, which is cheap and enough at that strength
LAGS = 7  # for the weak combs. The cost grows with the lags
STARTS_PER_SYMBOL = 3  # the nearest start then collects five sixths of a symbol's periods
DOPPLERS_PER_LAG = 4  # points of the coarse periodogram: about two to its main lobe
SPARE_DEVICES = 2  # measured exactly in each comb, beyond one for each lag, since the screen ranks roughly
HITS_PER_COMB = 3  # on average; devices in a spot share combs
MAX_EXPLAINED_SHARE = 0.999  # keeps the evidence of a noiseless signal finite
CELLS_PER_CHIP = 16.0  # the independent trials of one comb's search for each device, symbol and delay

# The dense search
DENSE_LAGS = 16  # a comb that many devices share needs more lags than a weak one
DENSE_SIGMAS = 4.0  # an offset holds power above this, which noise seldom reaches in any beam,
DENSE_SHARE = 0.1  # and above this share of the fullest offset, which a line's skirt does not reach
FULL_SHARE = 0.35  # the band is full if the combs that stand out explain less of that power. A rough fit explains 0.6
CROWDED_SHARE = 0.8  # the same in a later search of a crowd, where a device may still hide beside another
SLOT_COMBS = 8  # examined before it. Half of COMBS is enough, since the dense search takes the rest
CROWD_SLOTS = 8  # after the first search, what fewer slots leave is their own residue, and no full band
DENSE_MARGIN_NATS = -4.0  # over the noise's peak in one comb. The layers drop a false slot

# The search on y
TAPS_PER_DEVICE = 3  # measured in one search. Without a limit, one fractional delay would fill the list with sidelobes
NEAR_SHIFTS = 1  # steps of 1/Tsym on either side of a measured frequency, which is seldom wrong by more

# The operator
CONJUGATE_GRADIENT_STEPS = 3  # each costs two products. The next layer goes on from where they stop

# The layers
MAX_SEARCHES = 27  # in one burst, for every receiver. 40 devices need about 5, and 250 up to 25
ROUGH_MARGIN_NATS = 2.0  # by which a track must beat the noise's peak after its first layer, while its fit is rough,
KEEP_MARGIN_NATS = 4.0  # and after every other
DISTURBED_SIGMAS = 3.0  # a residual comb of this height on a track's lines is more than noise: refit the track
REALIGN_FREQUENCIES = 5  # half a line apart, which covers the error of a comb's offset
NEWTON_STEPS = 2  # in each layer, on the phase model and the fading. The periods are summed only once for both
CROWDING = 1.5  # slows the EM step of slots that share a comb. Without it, a strong crowd converges and then diverges
MAX_FREQUENCY_STEP_LINES = 0.4  # keeps a step within the main lobe
NEWTON_RIDGE = 1e-3  # keeps the step of a silent track finite
PHASE_DEGREE = 6  # of the phase's polynomial in time: enough for the phase noise of a linewidth of a few hertz
FADING_DEGREE = 2  # of the amplitude's. Close paths beat slowly
RESIDUE_WITH_CODE = 1e-3  # a track 30 dB below another of its packet,
RESIDUE_IN_BEAM = 1e-4  # or 40 dB below any in its beam, is discarded as residue from cancelling that one
PACKET_SYMBOLS = 2  # a device's tracks that start within this many symbols are one packet: no delay is longer
ECHO_DOPPLER_BINS = 1.2  # two tracks of a device that are closer than this in Doppler, in units of 1/(T Tsym),
ECHO_SAMPLES = 0.8  # and in delay, cannot be resolved
VARIANCE_FLOOR = 1e-5  # of a track's power: single precision and the model are no better than 50 dB
POOLING_MARGIN = 2.0  # the noise at each l counts only where it scatters this many times more than chance gives
ON_SAMPLE = 0.03  # a delay up to this far past a sample is on it, so that noise does not move a whole delay by one

# Weak paths
WEAK_PATH_REACH = 8  # samples either way. NTN-TDL-D at a delay spread of one sample needs 7
AMPLE_SYMBOL_SNR = 200.0  # 23 dB: such a device makes no symbol error, and needs no further path
WEAK_PATH_MARGIN_NATS = 3.0  # over the noise's peak: noise passes in one search of 20, and combining then drops it

# Combining paths, and judging packets
COHERENT_SHARE = 0.6  # of a track's energy must carry the first path's symbols, or it is no path of that packet
MIN_PATH_ENERGY = 20.0  # over the noise: the least that this share is taken of
CLEAR_SYMBOL_SNR = 6.0  # a packet's gain informs the others' prior only above this
GAIN_PRIOR_PACKETS = 1.3  # the prior has half its weight with this many other packets
POSITIVE_MEAN_POWER = 0.75  # |mean|^2 of evenly spaced positive levels is at least this
ONE_PERIOD_NATS = 15.0  # more evidence where no comb screens the search. Without it, noise passes in 1 burst of 1,000
NOISE_LIKENESS_NATS = 12.0  # more evidence for each unit below it, since noise fits levels around zero better
RESOLVED_PROBABILITY = 0.99  # of the Doppler's multiple of the spacing, for `path_doppler_resolved`
MIN_TAP_SHARE = 1e-4  # a fractional delay reaches every tap; those 40 dB down are not reported
SILENT_LOGIT = -30.0  # of a device without a track: certain, and finite for the loss
HEAD_VARIANCE_FLOOR = 1e-3  # the model's own error, which bounds how far a head can move the logits of a strong packet
