"""Slow versions of the kernels, written from the papers and sharing no code with them."""
