"""Deep-unfolded receivers for grant-free OTFS access to low-orbit satellites."""

__version__ = "0.1.0"
