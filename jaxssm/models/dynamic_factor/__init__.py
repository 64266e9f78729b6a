"""`DynamicFactor`: many series that share a few factors."""
