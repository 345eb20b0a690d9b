"""Decoding a capture, and diagnosing one that cannot be decoded."""
