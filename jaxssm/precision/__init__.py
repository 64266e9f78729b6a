"""The states as one Gaussian vector with a banded precision matrix. Private."""
