"""The receivers. Each has a folder, and `common` holds what they share."""
