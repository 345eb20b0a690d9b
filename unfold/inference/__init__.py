"""Running a receiver on a user's data: decoding a capture, listening to a recording, and diagnostics."""
