"""The receiver of messages: search, synchronise, demap, decode and cancel, on a view that slides."""
