"""Problems on scikit-learn's bundled data, for the experiments on stopping SGD."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    name: str
    train: tuple[jax.Array, jax.Array]
    test: tuple[jax.Array, jax.Array]
    init: Callable[[jax.Array], Any]
    data_loss: Callable[[Any, jax.Array, jax.Array], jax.Array]
    penalty: float
    optimizer: optax.GradientTransformation
    tolerances: tuple[float, ...]
    loss_tols: tuple[float, ...]
    batch: int = 32
    input_noise: float = 0.0

    def objective(self, params, x, y):
        if not self.penalty:
            return self.data_loss(params, x, y)
        ridge = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(params))
        return self.data_loss(params, x, y) + self.penalty / 2 * ridge

    def loss(self, params, key):
        """The objective on a minibatch drawn with replacement."""
        x, y = self.train
        rows = jax.random.randint(key, (self.batch,), 0, len(y))
        x, y = x[rows], y[rows]
        if self.input_noise:
            x += self.input_noise * jax.random.normal(jax.random.fold_in(key, 1), x.shape)
        return self.objective(params, x, y)

    def expected_loss(self, params):
        return self.objective(params, *self.train)

    def least_loss(self):
        """Return the minimum loss of a convex problem, found by Newton's method."""
        w = self.init(None)
        for _ in range(20):
            w -= jnp.linalg.solve(
                jax.hessian(self.expected_loss)(w), jax.grad(self.expected_loss)(w)
            )
        return self.expected_loss(w)

    def gradient_norm(self, params):
        return optax.tree.norm(jax.grad(self.objective)(params, *self.train))

    def total_variance(self, params):
        """Return the exact trace of the covariance of one minibatch gradient."""
        gradient = jax.grad(lambda p, x, y: self.objective(p, x[None], y[None]))
        rows = jax.vmap(gradient, (None, 0, 0))(params, *self.train)
        return sum(leaf.var(axis=0).sum() for leaf in jax.tree.leaves(rows)) / self.batch

    def test_loss(self, params):
        return self.data_loss(params, *self.test)


def _split(x, y):
    """A fixed 75/25 split."""
    order = np.random.default_rng(0).permutation(len(y))
    parts = np.split(order, [3 * len(y) // 4])
    return [(jnp.asarray(x[rows], jnp.float32), jnp.asarray(y[rows])) for rows in parts]


def _standardised(x):
    return (x - x.mean(axis=0)) / x.std(axis=0)


def _with_intercept(x):
    return np.column_stack([_standardised(x), np.ones(len(x))])


def ridge():
    x, y = datasets.load_diabetes(return_X_y=True)
    return Problem(
        "ridge, diabetes",
        *_split(_with_intercept(x), _standardised(y)),
        init=lambda key: jnp.zeros(x.shape[1] + 1),
        data_loss=lambda w, x, y: jnp.mean((x @ w - y) ** 2) / 2,
        penalty=0.01,
        optimizer=optax.sgd(0.05),
        tolerances=(0.02, 0.005),
        loss_tols=(1e-2, 1e-3, 1e-4),
    )


def ridge_solution(problem):
    x, y = (np.asarray(part, np.float64) for part in problem.train)
    return np.linalg.solve(
        x.T @ x / len(y) + problem.penalty * np.eye(x.shape[1]), x.T @ y / len(y)
    )


def logistic():
    x, y = datasets.load_breast_cancer(return_X_y=True)
    return Problem(
        "logistic, breast cancer",
        *_split(_with_intercept(x), y.astype(np.float32)),
        init=lambda key: jnp.zeros(x.shape[1] + 1),
        data_loss=lambda w, x, y: optax.sigmoid_binary_cross_entropy(x @ w, y).mean(),
        penalty=0.01,
        optimizer=optax.sgd(0.1),
        tolerances=(0.02, 0.005),
        loss_tols=(1e-2, 1e-3, 1e-4),
    )


def mlp(width=64):
    x, y = datasets.load_digits(return_X_y=True)

    def init(key):
        first, second = jax.random.split(key)
        return {
            "w1": jax.random.normal(first, (64, width)) / 8,
            "b1": jnp.zeros(width),
            "w2": jax.random.normal(second, (width, 10)) / width**0.5,
            "b2": jnp.zeros(10),
        }

    def data_loss(p, x, y):
        logits = jnp.tanh(x @ p["w1"] + p["b1"]) @ p["w2"] + p["b2"]
        return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()

    return Problem(
        "MLP, digits",
        *_split(x / 16, y),
        init=init,
        data_loss=data_loss,
        penalty=1e-4,
        optimizer=optax.adam(3e-3),
        tolerances=(0.02, 0.005),
        loss_tols=(0.01, 0.003),
    )


def large_network(width=1000):
    """Return a 64-1000-1000-10 network (1.08 million parameters) on digits with noisy pixels."""
    x, y = datasets.load_digits(return_X_y=True)
    sizes = [(64, width), (width, width), (width, 10)]

    def init(key):
        pairs = zip(jax.random.split(key, len(sizes)), sizes, strict=True)
        return [
            (jax.random.normal(k, size) / size[0] ** 0.5, jnp.zeros(size[1])) for k, size in pairs
        ]

    def data_loss(layers, x, y):
        for w, b in layers[:-1]:
            x = jax.nn.relu(x @ w + b)
        logits = x @ layers[-1][0] + layers[-1][1]
        return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()

    return Problem(
        "large network, noisy digits",
        *_split(x / 16, y),
        init=init,
        data_loss=data_loss,
        penalty=0.0,
        optimizer=optax.adam(1e-3),
        tolerances=(),
        loss_tols=(0.05, 0.02),
        input_noise=0.3,
    )


class Variational:
    """A mean-field normal fit to Bayesian regression on diabetes. The loss is -ELBO, in nats."""

    name = "variational, diabetes"
    optimizer = optax.adam(0.01)
    loss_tols = (1.0, 0.1)

    def __init__(self, noise=0.7):
        x, y = datasets.load_diabetes(return_X_y=True)
        x, y = _with_intercept(x) / noise, _standardised(y) / noise
        self._precision = x.T @ x + np.eye(x.shape[1])  # with a standard normal prior
        self._mean = np.linalg.solve(self._precision, x.T @ y)

    def init(self, key):
        return jnp.zeros((2, len(self._mean)))  # the means and the log deviations

    def loss(self, params, key):
        w = params[0] + jnp.exp(params[1]) * jax.random.normal(key, self._mean.shape)
        return self._energy(w) - params[1].sum()

    def expected_loss(self, params):
        spread = jnp.exp(2 * params[1]) @ np.diag(self._precision) / 2
        return self._energy(params[0]) + spread - params[1].sum()

    def least_loss(self):
        return self.expected_loss(np.stack([self._mean, -np.log(np.diag(self._precision)) / 2]))

    def _energy(self, w):
        return (w - self._mean) @ self._precision @ (w - self._mean) / 2


class Sine:
    """A 1-16-16-1 network that can fit sin 6x almost exactly, so its loss goes to zero."""

    def init(self, key):
        return jax.random.normal(key, (20, 16)) / 4

    def loss(self, params, key):
        return self._misfit(params, jax.random.uniform(key, (32, 1), minval=-1, maxval=1))

    def expected_loss(self, params):
        return self._misfit(params, jnp.linspace(-1, 1, 2000)[:, None])

    def _misfit(self, p, x):
        hidden = jnp.tanh(jnp.tanh(x * p[0] + p[1]) @ p[2:18] + p[18])
        return jnp.mean((hidden @ p[19] - jnp.sin(6 * x[:, 0])) ** 2)


class Denoiser:
    """A 3-32-32-2 network that predicts the noise added to points of a circle, at any level."""

    def init(self, key):
        sizes = (3, 32), (32, 32), (32, 2)
        pairs = zip(jax.random.split(key, 3), sizes, strict=True)
        return [(jax.random.normal(k, s) / s[0] ** 0.5, jnp.zeros(s[1])) for k, s in pairs]

    def loss(self, layers, key, batch=32):
        first, second = jax.random.split(key)
        turn, level = jax.random.uniform(first, (2, batch, 1))
        noise, angle = jax.random.normal(second, (batch, 2)), 2 * jnp.pi * turn
        x = jnp.hstack([2 * jnp.hstack([jnp.cos(angle), jnp.sin(angle)]) + level * noise, level])
        for w, b in layers[:-1]:
            x = jax.nn.silu(x @ w + b)
        return jnp.mean((x @ layers[-1][0] + layers[-1][1] - noise) ** 2)

    def expected_loss(self, layers):
        return self.loss(layers, jax.random.key(2**31), 200_000)
