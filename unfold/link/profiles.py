"""The NTN-TDL power delay profiles of 3GPP TR 38.811."""

from typing import NamedTuple


class Profile(NamedTuple):
    """One entry per path. The line of sight, if any, adds to the first path's Rayleigh part."""

    delays: tuple[float, ...]  # in units of the delay spread
    rayleigh_db: tuple[float, ...]
    line_of_sight_db: float = float("-inf")


PROFILES = {
    "A": Profile((0.0, 1.0811, 2.8416), (0.0, -4.675, -6.482)),
    "B": Profile((0.0, 0.7249, 0.7410, 5.7392), (0.0, -1.973, -4.332, -11.914)),
    "C": Profile((0.0, 14.8124), (-10.618, -23.373), line_of_sight_db=-0.394),
    "D": Profile((0.0, 0.5596, 7.3340), (-11.991, -9.887, -16.771), line_of_sight_db=-0.284),
}
