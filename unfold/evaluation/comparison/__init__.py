"""A table of receivers on tasks: error rates over bursts and over runs, and cost."""
