"""The CUDA back end: one launch solves a whole batch. NVRTC compiles its kernel on first use."""
