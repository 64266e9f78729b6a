"""How the slots link to the factors, the intercepts and each other. It costs nothing for a series
that has none."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.factor.noise import IndependentNoise, banded_product
from jaxssm.factor.panel import Panel, of_slots
from jaxssm.linalg.banded_scans import shifted
from jaxssm.linalg.small import matmul
from jaxssm.native import axes


def _pulled(panel: Panel, forces: Array) -> Array:
    """The transpose of `of_slots`."""
    return axes.transposed(lambda own: of_slots(panel, own), jnp.zeros(panel.unused.shape), forces)


def band(panel: Panel, noise: IndependentNoise, loadings: Array, reach: int) -> Array:
    """The data's precision in the rows and columns of the slots, (T, reach + 1, r + S, r + S), from
    its products with combs whose teeth are too far apart to meet."""
    (periods, count), size = panel.unused.shape, loadings.shape[1]
    teeth = np.arange(periods)[:, None] % (2 * reach + 1) == np.arange(2 * reach + 1)
    precision, own = matmul(noise.each, panel.gappy.T), matmul(panel.gappy, loadings)

    def probe(comb: Array, slot: Array) -> Array:
        forces = banded_product(precision, of_slots(panel, comb[:, None] * slot))
        return jnp.concatenate([-matmul(forces, own), _pulled(panel, forces)], axis=1)

    each = jax.vmap(jax.vmap(probe, (None, 0), 2), (1, None), 1)
    found, teeth, blocks = (
        each(jnp.asarray(teeth, float), jnp.eye(count)),
        teeth[..., None, None],
        [],
    )
    for d in range(reach + 1):
        columns = jnp.sum(teeth * shifted(found, -d), axis=1)
        rows = jnp.sum(np.roll(teeth, d, axis=1) * found[:, :, :size], axis=1).mT
        blocks.append(
            jnp.concatenate([jnp.pad(rows, ((0, 0), (size, 0), (0, 0))), columns], axis=2)
        )
    return jnp.stack(blocks, axis=1)


def intercept_links(panel: Panel, noise: IndependentNoise) -> Array:
    """The precision between the slots and their series' intercepts, (T, S, G)."""
    forces = matmul(panel.each_period(noise.of_ones), panel.gappy.T)
    return -jax.vmap(lambda unit: _pulled(panel, forces * unit), 0, 2)(jnp.eye(len(panel.gappy)))
