"""`whole` on a recording of any length, in which packets start at any time."""
