"""The standard unfolded algorithms, as baselines and as examples to copy. They import only public names."""
