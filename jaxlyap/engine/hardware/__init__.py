"""Running the loop fast: plans, kernels, chunks, devices, processes, and the primitive for transforms."""
