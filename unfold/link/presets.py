"""Named sets of scenario keys. The tasks are built on them, so they never change."""

from typing import Any

# One spot beam under a real orbit, with cheap oscillators.
SPOT: dict[str, Any] = {"elevation_deg": 30, "clock_ppm": 2, "dilation": True}
# The same at the Eb/N0 of 3GPP's Set-3 satellite, with the waveform that closes that link.
SET_3: dict[str, Any] = SPOT | {"ebn0_db": 12.5, "alphabet": "learned", "codes": "flat"}
