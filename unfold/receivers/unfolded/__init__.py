"""The unfolding engine, and the receivers that are built on it."""
