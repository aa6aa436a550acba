"""Spectra with their noise: the likelihoods, and their estimation from a residual."""
