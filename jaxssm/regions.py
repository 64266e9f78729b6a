"""Regions that `Restricted` confines the states to. `a & b` is their intersection."""

from jaxssm.spec.regions import Box, Linear, Predicate, Region, Stable

__all__ = ["Box", "Linear", "Predicate", "Region", "Stable"]
