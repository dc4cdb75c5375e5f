"""Operations on whole trees of parameters, which the loss test and the gradient test share."""

import jax
import jax.numpy as jnp
import optax

from mdjax._base.arrays import PyTree


def jump(target: PyTree, params: PyTree, like: PyTree) -> PyTree:
    """Return the updates that move `params` to `target`, in the dtypes of `like`."""
    return jax.tree.map(
        lambda u, to, p: (to - p.astype(to.dtype)).astype(u.dtype), like, target, params
    )


def jump_if(condition: jax.Array, target: PyTree, params: PyTree, updates: PyTree) -> PyTree:
    return optax.tree.where(condition, jump(target, params, updates), updates)


def wide_copy(params: PyTree) -> PyTree:
    """Copy the parameters, in float32 or wider, into new buffers that can be donated."""

    def copy(leaf: jax.Array) -> jax.Array:
        dtype = jnp.result_type(leaf)
        return jnp.array(leaf, dtype if dtype.itemsize > 4 else jnp.float32, copy=True)

    return jax.tree.map(copy, params)


def all_finite(tree: PyTree) -> jax.Array:
    return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def dot(left: PyTree, right: PyTree, dtype: jnp.dtype) -> jax.Array:
    def of_leaves(a: jax.Array, b: jax.Array) -> jax.Array:
        if any(jax.typeof(a).sharding.spec):  # tensordot refuses explicitly sharded axes.
            return jnp.sum(a * b).astype(dtype)
        # On CPUs this is faster than the sum. vdot would flatten, and so gather, sharded leaves.
        return jnp.tensordot(a, b, a.ndim, precision="highest").astype(dtype)

    return sum(jax.tree.leaves(jax.tree.map(of_leaves, left, right)), jnp.zeros((), dtype))


def fingerprint(params: PyTree) -> jax.Array:
    """Return a checksum of the parameters' bits. An integer sum is the same in any order."""
    total = jnp.uint32(0)
    for leaf in jax.tree.leaves(params):
        # Adding a zero update turns -0.0 into 0.0, which is not a move.
        leaf = jnp.where(leaf == 0, 0, leaf)
        word = jnp.dtype(f"uint{8 * min(leaf.dtype.itemsize, 4)}")
        total += jax.lax.bitcast_convert_type(leaf, word).astype(jnp.uint32).sum(dtype=jnp.uint32)
    return jax.lax.bitcast_convert_type(total, jnp.int32)
