"""`attention`: the layers of `unrolled`, with a learned denoiser that knows that a path has rank one."""
