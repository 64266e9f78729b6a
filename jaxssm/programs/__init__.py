"""Compiles a program once for a structure, and gives it every array as an argument. Private."""
