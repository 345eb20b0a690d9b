"""Sizes that a receiver takes, but on which it cannot do its job."""

from unfold.errors import warn

# A path's score over the noise in its beam cannot pass the number of chips, and the searches admit it from about 16.
FEWEST_CHIPS = 24


def warn_of_few_chips(frames: int, doppler_bins: int, delay_bins: int) -> None:
    if (chips := frames * doppler_bins * delay_bins) < FEWEST_CHIPS:
        warn(
            f"a burst of Q x N x M = {frames} x {doppler_bins} x {delay_bins} has {chips} chips, too few to tell a "
            f"device from noise at any SNR: devices will be missed below about {FEWEST_CHIPS}"
        )
