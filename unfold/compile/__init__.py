"""Where and how fast a receiver runs: accelerators, threads, C++ kernels, TorchScript and the allocator."""
