"""Machine code for a CPU, by way of LLVM."""
