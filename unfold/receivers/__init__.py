"""The receivers of bursts: their interface, the unfolding engine with its readouts, and each shipped model."""
