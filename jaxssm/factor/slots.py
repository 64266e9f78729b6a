"""The precision that links the slots to the factors, the intercepts and each other.

A slot holds a missing value as an unknown (see `panel.py`). A series without slots adds no cost.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.factor.noise import IndependentNoise, multiply_band
from jaxssm.factor.panel import FactorPanel, gather_slots
from jaxssm.linalg.banded_scans import shift_first_axis
from jaxssm.linalg.small import matmul
from jaxssm.native import axes


def _scatter_to_slots(panel: FactorPanel, slopes: Array) -> Array:
    """Returns the transpose of `gather_slots` applied to an array (T, G), which is (T, S)."""
    zero_slots = jnp.zeros(panel.is_unused_slot.shape)
    return axes.apply_transpose(lambda slots: gather_slots(panel, slots), zero_slots, slopes)


def slot_band(panel: FactorPanel, noise: IndependentNoise, loadings: Array, reach: int) -> Array:
    """Returns the data's precision in the slots' rows and columns, (T, reach + 1, r + S, r + S).

    It is read from the precision's products with "combs": vectors with a one in every
    (2 reach + 1)-th period. The columns that a comb adds up are too far apart to overlap.
    """
    num_periods, num_slots = panel.is_unused_slot.shape
    num_factors = loadings.shape[1]
    spacing = 2 * reach + 1
    combs = np.arange(num_periods)[:, None] % spacing == np.arange(spacing)
    series_band = matmul(noise.period_band, panel.slot_series.T)
    series_loadings = matmul(panel.slot_series, loadings)

    def multiply_comb(comb: Array, slot: Array) -> Array:
        slopes = multiply_band(series_band, gather_slots(panel, comb[:, None] * slot))
        factor_rows = -matmul(slopes, series_loadings)
        return jnp.concatenate([factor_rows, _scatter_to_slots(panel, slopes)], axis=1)

    for_each_slot = jax.vmap(multiply_comb, in_axes=(None, 0), out_axes=2)
    for_each_comb = jax.vmap(for_each_slot, in_axes=(1, None), out_axes=1)
    products = for_each_comb(jnp.asarray(combs, float), jnp.eye(num_slots))  # (T, combs, r + S, S)

    is_in_comb = combs[..., None, None]
    diagonals = []
    for d in range(reach + 1):
        slot_columns = jnp.sum(is_in_comb * shift_first_axis(products, -d), axis=1)
        is_in_later_comb = np.roll(is_in_comb, d, axis=1)
        slot_rows = jnp.sum(is_in_later_comb * products[:, :, :num_factors], axis=1).mT
        factor_columns = jnp.pad(slot_rows, ((0, 0), (num_factors, 0), (0, 0)))
        diagonals.append(jnp.concatenate([factor_columns, slot_columns], axis=2))
    return jnp.stack(diagonals, axis=1)


def slot_intercept_links(panel: FactorPanel, noise: IndependentNoise) -> Array:
    """Returns the precision between the slots and their series' intercepts, (T, S, G)."""
    row_sums = matmul(panel.expand_patterns(noise.row_sums), panel.slot_series.T)

    def link_one_series(unit: Array) -> Array:
        return _scatter_to_slots(panel, row_sums * unit)

    return -jax.vmap(link_one_series, in_axes=0, out_axes=2)(jnp.eye(len(panel.slot_series)))
