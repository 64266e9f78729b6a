"""Markov chain kernels, their blocks, and what follows a run. Private."""
