"""The C++ CPU kernels and their loader. Private."""
