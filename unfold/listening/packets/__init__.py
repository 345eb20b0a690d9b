"""Any receiver on `beams`, on a recording of any length in which packets start at any time."""
