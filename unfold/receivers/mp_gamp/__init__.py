"""`unrolled`: the iterations of MRF-MP-GAMP as layers, and a ResNet head."""
