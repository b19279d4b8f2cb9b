"""The mathematics of coding and decoding, in pure NumPy with no I/O."""
