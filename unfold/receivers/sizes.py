"""Sizes that a receiver takes, but on which it cannot do its job."""

from unfold.errors import warn

# A path's score over the noise in its beam cannot pass the number of chips, and the searches admit it from about 16.
FEWEST_CHIPS = 24
# Each tap has N unknowns in a column of QN observations, so with few frames a few paths outnumber them.
FEWEST_FRAMES = 3


def warn_of_few_chips(frames: int, doppler_bins: int, delay_bins: int) -> None:
    if (chips := frames * doppler_bins * delay_bins) < FEWEST_CHIPS:
        warn(
            f"a burst of Q x N x M = {frames} x {doppler_bins} x {delay_bins} has {chips} chips. With fewer than "
            f"about {FEWEST_CHIPS} chips, a device cannot be distinguished from noise at any SNR, so devices will be "
            "missed"
        )


def warn_of_sizes(frames: int, doppler_bins: int, delay_bins: int) -> None:
    """For a receiver that estimates every entry of W on its taps."""
    warn_of_few_chips(frames, doppler_bins, delay_bins)
    if frames < FEWEST_FRAMES:
        warn(
            f"message passing is unreliable with fewer than {FEWEST_FRAMES} frames. Use the model `soft-ic@paths`, "
            "or `refined` if the paths lie on whole samples"
        )
