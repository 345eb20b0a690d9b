"""What makes a receiver faster: C++ kernels, TorchScript, and the allocator's settings."""
