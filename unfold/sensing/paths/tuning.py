"""The hand-set numbers of the search for real paths and of their tracking, step by step.

Write `tuning.NAME` in the code: TorchScript reads a module's attribute, but not a global. A "sigma" is one standard
deviation of a comb's height in noise alone, and a "line" is 1/Tsym.
"""

DOPPLER_HZ = 55e3  # searched in raw samples: a low orbit at 2 GHz, and a few ppm of a device's clock
CARRIERS = 4  # the most interfering carriers that the front end subtracts

# The search for combs
COMBS = 10  # the most that one search examines. The dense search takes the rest
LEAST_COMBS = 4  # the highest are examined even if they are weak. In a spot, further ones add no packet
COMB_SIGMAS = 2.3  # a lower comb is seldom a device that could be decoded
FAMILIAR_BONUS_SIGMAS = 2.5  # for a peak at the known devices' offset and direction: in a spot, all are near there
FLOOR_SAMPLING = 5  # the noise is the median of every so many directions. It shares no factor with the grid
PEAKS_PER_COMB = 6  # examined for each comb that is kept, since most peaks are sidelobes of stronger ones
BEAM_ITERATIONS = 3  # power iterations; a comb that is clear enough to gain from them converges that fast
SHADOW_SHARE = 0.5  # if a stronger comb explains this much of a peak, the peak's eigenvector would be that comb's
SIDELOBE_MARGIN = 1.2  # a stronger comb's predicted sidelobe is enlarged by this, since its own beam is noisy
CERTAIN_OFFSET_SIGMAS = 12.0  # noise cannot move a peak of this height to the next offset
NEIGHBOUR_PENALTY_SIGMAS = 0.3  # so that a peak is tried before the offsets beside it

# The basis of `beams`
BASIS_PEAKS = 24  # the most combs whose directions are spanned. More than the antennas span all anyway
BASIS_SIGMAS = 3.2  # a lower comb is seldom a packet without errors. Noise has about five such peaks
SPOT_SIGMAS = 4.3  # the same in a spot beam, where a comb from another direction is seldom a device. A spot shows as
SPOT_COMBS = 5  # this many clear peaks and offsets, which takes two devices,
SPOT_OVERLAP = 0.7  # whose beams have this mean squared correlation
SIDELOBE_LEVEL = 0.1  # in Capon's spectrum, over its floor. A uniform array's highest is 0.08
EIGEN_SIGMAS = 2.0  # by which a direction that is no plane wave must pass the largest eigenvalue of noise
LEAST_SPANNED = 0.25  # a plane wave of which the basis holds less is weighed as if it held this much
SPREAD_SIGMAS = 5.5  # a comb above this is no noise, and other devices may hide near its direction:
SPREAD_COSINE = 0.08  # this far off, which is the RMS of a spot's directions and more than the survey's error
BASIS_SHARE = 0.025  # a beam that holds less of a device is left out, at a cost of 0.1 dB
DAZZLING_SIGMAS = 150.0  # outside a spot, so high a comb hides weak ones from the survey, and all beams are kept
DIAGONAL_LOADING = 1e-5  # of the signal's power: single precision inverts no wider range
MAX_BASIS_BIAS = 0.25  # the antennas over the values in a comb. A shorter burst shows no direction, and keeps all beams

# Acquisition
CLEAR_SIGMAS = 6.0  # noise seldom makes such a comb, so every one is searched
LAGS = 4  # of the screen. The cost grows with them, and 7 find no more packets that can be decoded
STARTS_PER_SYMBOL = 3  # the nearest start then collects five sixths of a symbol's periods
DOPPLERS_PER_LAG = 4  # points of the coarse periodogram: about two to its main lobe
SPARE_DEVICES = 2  # measured exactly in each comb, beyond one for each lag, since the screen ranks roughly
MULTIPLE_DOUBT = 0.1  # without more tracks than this to show a comb's multiple of the spacing, it is taken as 0
MAX_EXPLAINED_SHARE = 0.999  # keeps the evidence of a noiseless signal finite
CELLS_PER_CHIP = 16.0  # the independent trials of one comb's search for each device, symbol and delay

# The dense search
DENSE_LAGS = 10  # a comb that many devices share needs more lags than a weak one
SCREENED_DEVICES = 200  # among more, the screen ranks the real ones too low, and a large crowd stalls half found.
DEVICES_PER_MEASURED = 5  # So one in this many of the further devices is measured exactly
DENSE_SIGMAS = 4.0  # an offset holds power above this, which noise seldom reaches in any beam,
DENSE_SHARE = 0.1  # and above this share of the fullest offset, which a line's skirt does not reach
FULL_SHARE = 0.25  # the band is full if the combs that stand out explain less of that power. A rough fit explains 0.6
CROWD_DEVICES = 8  # after the first search, what fewer devices leave is their own residue, and no full band
FEW_FOUND = 3  # fewer new devices may be noise, so the combs are then searched too
SHARED_COMBS = 1.0  # the mean count of other slots in a slot's comb and beam, below which the combs stand apart
DENSE_MARGIN_NATS = -4.0  # over the noise's peak in one comb. The layers drop a false slot

# The search on y
TAPS_PER_DEVICE = 3  # measured in one search. Without a limit, one fractional delay would fill the list with sidelobes
NEAR_SHIFTS = 1  # steps of 1/Tsym on either side of a measured frequency, which is seldom wrong by more

# The operator
CONJUGATE_GRADIENT_STEPS = 3  # each costs two products. The next layer goes on from where they stop

# The layers
MAX_SEARCHES = 50  # in one burst, for every receiver. 40 devices need about 6, and 300 about 25
KEEP_MARGIN_NATS = 4.0  # by which a track must beat the noise's peak,
ROUGH_MARGIN_NATS = -1.0  # but for a new one. Among devices that have no slot it looks weak, and a crowd would stall
REALIGN_FREQUENCIES = 5  # half a line apart, which covers the error of a comb's offset
FIRST_DELAYS = 7  # tried for a new track, over one sample
FIRST_STEPS = 2  # EM steps of a new track, before a layer sees it
CROWDING = 1.5  # slows the EM step of slots that share a comb. Without it, a strong crowd converges and then diverges
MAX_FREQUENCY_STEP_LINES = 0.4  # keeps a step within the main lobe
PRIOR_BURST_S = 0.041  # the priors of the EM step are stated for the paper's burst, which lasts this long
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
ON_SAMPLE_SPREAD = 1.6  # less for a strong track: four deviations of its delay are this over the root of its strength

# Weak paths
WEAK_PATH_REACH = 8  # samples either way. NTN-TDL-D at a delay spread of one sample needs 7
AMPLE_SYMBOL_SNR = 200.0  # 23 dB: such a device makes no symbol error, and needs no further path
DOUBTFUL_CONFIDENCE = 0.9  # above this, more energy would change at most one payload in ten
WEAK_PATH_LOAD = 0.1  # on a comb with more `load`, what the other packets leave hides a weak path
MOST_WEAK_PATHS = 4  # searched for in one burst. With more doubtful packets, the residual is theirs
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
BEAM_DOUBT = 1.3  # a reported beam's departure from a plane wave counts above this many times the noise's
LEAST_REPORTED = 48  # device slots of a report, with twice as many taps. Light bursts then have one shape
AMPLE_TAPS = 320  # every tap is reported, up to this many. More would be most of a result's size,
TAPS_REPORTED = 6  # so a crowd has this many for each device. They hold 96% of a fractional delay's energy
OVERLOAD_LEFT = 0.12  # a crowd is overloaded if this share of its power is left. A decoded one leaves under 0.05,
OVERLOAD_DOUBTFUL = 0.15  # or if this share of its packets is in doubt, where a decoded one has a twentieth,
OVERLOAD_LOAD = 0.5  # and some comb has this `load`
OVERLOAD_DOUBT = 0.05  # of the packets that look sure in such a burst are wrong,
LOAD_DOUBT = 0.3  # and in any other, this times the fourth power of their `load`: 0.2% at 0.3, and 2% at 0.5
MIN_TAP_SHARE = 1e-4  # a fractional delay reaches every tap; those 40 dB down are not reported
SILENT_LOGIT = -30.0  # of a device without a track: certain, and finite for the loss
