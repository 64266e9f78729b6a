"""Tries a model on the laws that every model must obey. `laws.py` has them."""

from jaxssm.testing.check import check_model

__all__ = ["check_model"]
