"""Listening to a recording or a pipe."""
