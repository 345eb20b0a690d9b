"""From paths to packets: the readout of every receiver that estimates real paths."""
