"""Kalman filters and their backward passes. Private."""
