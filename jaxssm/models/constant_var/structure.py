"""The structural analysis of a `VAR`.

What it can read is in `shared_result.py` and `common/var_gaps.py`: `_var_draws()["coefficients"]`,
`_factored_errors`, `_completed_data` and `_exogenous`. After least squares those hold the estimate
as one draw, and `_sample_estimates` in `estimate_result.py` gives draws for the bands.
"""

from jaxssm.models.constant_var.shared_result import VARResultBase


class VARStructure(VARResultBase):
    """What the impulse responses and the decompositions need of a `VAR`'s results."""
