"""Metropolis–Hastings blocks, for sites with any prior. They move unconstrained coordinates."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.inference.checks import as_flag, as_positive
from jaxssm.linalg.small import cholesky, mm, symmetrize
from jaxssm.mcmc.context import Block, Context, Update
from jaxssm.mcmc.coordinates import Unconstrained
from jaxssm.native import axes, random
from jaxssm.precision.acceptance import accept


class _Spread(NamedTuple):
    mean: Array
    cov: Array
    log_scale: Array


def first_spread(x: Array) -> _Spread:
    return _Spread(x, 0.01 * jnp.eye(len(x), dtype=x.dtype), jnp.zeros((), x.dtype))


def random_step(key: Array, x: Array, spread: _Spread) -> Array:
    normals = random.normal(key, x.shape, x.dtype)
    return x + jnp.exp(spread.log_scale) * mm(cholesky(spread.cov), normals)


def adapted(spread: _Spread, context: Context, x: Array, chance: Array) -> tuple[_Spread, Array]:
    """Running moments that forget the early warm-up, and the weight of this draw in them."""
    count = jnp.asarray(context.iteration, x.dtype)
    slow, fast = context.is_warmup * 3 / (count + 30), context.is_warmup * (count + 1) ** -0.5
    error, target = x - spread.mean, 0.234 + 0.206 / len(x)
    cov = spread.cov + slow * (jnp.outer(error, error) - spread.cov)
    return _Spread(
        spread.mean + slow * error, cov, spread.log_scale + fast * (chance - target)
    ), slow


class Metropolis(Block):
    """A random walk on some sites together, whose size and shape are tuned in warm-up.

    Args:
        sites: the name of a sample site, or several.
        given_states: conditions on the states, which is cheap and mixes slowly. By default they are
            integrated out.
    """

    def __init__(self, sites: str | Sequence[str], *, given_states: bool = False) -> None:
        super().__init__(sites)
        self.given_states = as_flag("given_states", given_states)

    def _start(self, context: Context) -> _Spread:
        return first_spread(Unconstrained(context, self.sites).x)

    def _update(self, key: Array, context: Context, memory: _Spread) -> Update:
        space, (first, second) = Unconstrained(context, self.sites), random.split(key)
        points = jnp.stack([space.x, random_step(first, space.x, memory)])
        old, new = jax.vmap(lambda x: space.log_density(x, self.given_states))(points)
        x, chance = accept(second, new - old, points[1], points[0])
        return Update(space.constrain(x), adapted(memory, context, x, chance)[0], chance)


class _Peak(NamedTuple):
    x: Array
    root: Array  # of the inverse curvature


def _climb(log_density: Callable[[Array], Array], start: _Peak) -> _Peak:
    """Newton's method, with the curvature from differences of the gradient along `root`."""
    size, dtype = len(start.x), start.x.dtype
    small = float(jnp.finfo(dtype).eps) ** 0.25

    def iterate(carry: tuple[_Peak, Array, Array, Array, Array]) -> tuple[Any, ...]:
        best, best_value, step, _, count = carry
        x = best.x + step
        points = jnp.concatenate([x[None], x + small * best.root.T])
        values, slopes = jax.vmap(axes.value_and_grad(log_density))(points)
        slopes = mm(slopes, best.root)
        curvatures, directions = jnp.linalg.eigh(symmetrize(slopes[0] - slopes[1:]) / small)
        directions *= jax.lax.rsqrt(jnp.maximum(jnp.abs(curvatures), 0.01))
        root, white = mm(best.root, directions), mm(directions.T, slopes[0])
        better = (values[0] > best_value) & jnp.isfinite(root).all()
        found = _Peak(x, root), values[0], mm(root, white), jnp.sum(white**2)
        retry = best, best_value, step / 4, jnp.asarray(jnp.inf, dtype)
        return *jax.tree.map(lambda a, b: jnp.where(better, a, b), found, retry), count + 1

    infinity = jnp.asarray(jnp.inf, dtype)
    first = start, -infinity, jnp.zeros(size, dtype), infinity, jnp.int32(0)
    best, _, step, _, _ = axes.while_loop(lambda c: (c[3] > 0.1) & (c[4] < 15), iterate, first)
    return best._replace(x=best.x + step)


class Tailored(Block):
    """An independence step with the states integrated out, from a Student-t at the conditional
    mode, scaled by the curvature there (Chan and Jeliazkov 2009, algorithm 3, step 2a).

    After warm-up the search for the mode starts from a fixed point, never from the present
    draw, so the step is exact however well the search does.

    Args:
        sites: the name of a sample site, or several.
        df: the proposal's degrees of freedom.
        given_states: conditions on the states instead.
    """

    def __init__(
        self, sites: str | Sequence[str], *, df: float = 8.0, given_states: bool = False
    ) -> None:
        super().__init__(sites)
        self.given_states = as_flag("given_states", given_states)
        self._df = as_positive("df", df)

    def _start(self, context: Context) -> _Peak:
        x = Unconstrained(context, self.sites).x
        return _Peak(x, jnp.diag(0.1 * jnp.where(x == 0, 1, jnp.abs(x))))

    def _update(self, key: Array, context: Context, memory: _Peak) -> Update:
        space, keys = Unconstrained(context, self.sites), random.split(key, 3)
        df = jnp.asarray(self._df, space.x.dtype)
        peak = _climb(lambda x: space.log_density(x, self.given_states), memory)
        normals = random.normal(keys[0], space.x.shape, df.dtype)
        white = normals * jnp.sqrt(0.5 * df / random.gamma(keys[1], 0.5 * df))
        points = jnp.stack([space.x, peak.x + mm(peak.root, white)])
        whites = jnp.stack([jnp.linalg.solve(peak.root, space.x - peak.x), white])
        weights = jax.vmap(lambda x: space.log_density(x, self.given_states))(points)
        weights += 0.5 * (df + len(white)) * jnp.log1p(jnp.sum(whites**2, axis=1) / df)
        x, chance = accept(keys[2], weights[1] - weights[0], points[1], points[0])
        gain = context.is_warmup * 10 / jnp.asarray(context.iteration + 10, df.dtype)
        root = jnp.where(context.is_warmup, peak.root, memory.root)
        return Update(
            space.constrain(x), _Peak(memory.x + gain * (peak.x - memory.x), root), chance
        )
