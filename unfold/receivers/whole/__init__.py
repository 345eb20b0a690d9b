"""`whole`: the receiver that reads every sample of a burst, the prefixes too."""
