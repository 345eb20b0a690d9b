"""Symbol detectors on top of the message passing: the ResNet heads and two plain rules."""
