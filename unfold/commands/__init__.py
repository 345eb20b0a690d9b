"""The commands that do not train: each parses its flags and calls the library."""
