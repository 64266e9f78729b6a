"""The Gaussian approximation of a `NonGaussian`, and what makes it exact. Private."""
