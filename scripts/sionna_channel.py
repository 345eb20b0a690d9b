"""Write a channel file from Sionna's TDL-D of 3GPP TR 38.901, for devices in a spot beam.

    python scripts/sionna_channel.py --out=paths.npz

Sionna gives each link's paths. The orbit gives its bulk delay, its Doppler and its direction.
"""

import argparse

import numpy as np
from sionna.phy import config
from sionna.phy.channel.tr38901 import TDL

import unfold


def links(count: int, delay_spread_s: float, seed: int) -> dict[str, np.ndarray]:
    scenario, config.seed = unfold.Scenario(elevation_deg=30), seed
    assert scenario.spot is not None
    gain, delay_s = TDL("D", delay_spread_s, scenario.carrier_hz, device="cpu")(count, 1, 1 / scenario.sample_s)
    sight = scenario.spot.draw(np.random.default_rng(seed), count)
    bulk_s = sight.delay_s - sight.delay_s.min()
    return {
        "gain": gain.reshape(count, -1).numpy(),
        "delay_s": delay_s.reshape(count, -1).numpy() + bulk_s[:, None],
        "doppler_hz": sight.doppler_hz - sight.doppler_hz.mean(),  # as if the satellite took out the beam's own
        "cosines": sight.cosines,
        "doppler_rate_hz_per_s": sight.doppler_rate_hz_per_s,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", required=True, help="the .npz file to write")
    parser.add_argument("--links", type=int, default=5000, help="the number of links")
    parser.add_argument("--delay_spread_s", type=float, default=35e-9, help="the delay spread, in seconds")
    parser.add_argument("--seed", type=int, default=0, help="the random seed")
    args = parser.parse_args()
    np.savez(args.out, **links(args.links, args.delay_spread_s, args.seed))  # type: ignore[arg-type]
