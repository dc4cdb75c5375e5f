"""Reach the libraries that the README's example does not, in whatever versions are installed."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import mdjax

key = jax.random.key(0)

model = mdjax.models.sobol(lambda u: 4 * u.prod(), 2)
result = mdjax.estimate(model, mdjax.rules.replicated(), key, eps=1e-3, progress=True)
assert abs(result.mean - 1) < 2e-3
mdjax.plot.convergence(result).figure.savefig("convergence.png")

run = mdjax.AskTell(mdjax.rules.planned(), eps=0.1, checkpoint="told.npz")
run.tell({"x": np.arange(5)})
assert run.result(throw=False).mean == {"x": 2}


def loss(params, key):
    return jnp.sum((params - 1 - jax.random.normal(key, (2,))) ** 2)


fitted = mdjax.optim.fit(loss, jnp.zeros(2), optax.adam(0.03), key, loss_tol=0.05)
assert fitted.ok and np.allclose(fitted.params, 1, atol=0.3)
