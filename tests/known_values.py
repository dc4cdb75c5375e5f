"""What the guide's recipes must find, from closed forms. Each check gets its page as a module."""

import jax
import numpy as np
from scipy import special, stats

import mdjax
from experiments.accuracy.black_scholes import price_and_greeks
from tests.support import SIGMAS

_WIDTHS = SIGMAS / stats.norm.isf(0.025)  # A half-width is at least 1.96 standard errors.


def assert_finds(result, truth):
    def check(value, width, expected):
        assert np.all(np.abs(value - expected) <= _WIDTHS * width), (value, width, expected)

    assert result.ok
    jax.tree.map(check, result.value, result.half_width, truth)


def decisions(page):
    def profit(order):
        return 500 * (1 - np.exp(-order / 100)) - 3 * order

    best = profit(page.orders).max()
    assert profit(page.choice.design) >= best - 0.2
    assert profit(page.orders[page.race.result().index]) >= best - 1
    assert_finds(page.fresh, profit(page.choice.design))
    assert page.staff[page.meets.above].min() == stats.poisson.ppf(0.9, 20) == 26


def evaluation(page):
    new, old = (page.is_right(x, page.test_set) for x in (page.new_weights, page.old_weights))
    for result in (page.accuracy, page.outside):
        assert_finds(result, new.mean())
    assert_finds(page.paired, new.mean() - old.mean())
    assert page.paired.mean > page.paired.half_width and page.paired.n_samples < 10_000
    assert_finds(page.seeds.result(), 0.85)


def integrals(page):
    assert_finds(page.greeks, price_and_greeks(100, 0, 0.2))
    pathwise_gamma = jax.vmap(jax.grad(jax.grad(page.call)), (None, None, 0))
    assert not pathwise_gamma(100.0, 0.2, np.linspace(-3, 3, 50)).any()
    _check_barrier_deltas(page)
    for result, truth in zip(page.learnt, [(np.pi / 100) ** 2, np.pi / 4, np.e - 1], strict=True):
        assert_finds(result, truth)


def _check_barrier_deltas(page):
    # At a rate of 0, a down-and-out call is worth C(S, K) - C(B, K S / B), for a call's price
    # C(spot, strike). Here S = K = 100 and B = 90, and C(B, K S / B) = 0.9 C(100, 100 / 0.9**2).
    plain, mirrored = (price_and_greeks(strike, 0, 0.2) for strike in (100, 100 / 0.9**2))
    price = plain["price"] - 0.9 * mirrored["price"]
    delta = plain["delta"] + 0.9 * (mirrored["delta"] - mirrored["price"] / 100)
    # A surviving path's derivative is final / spot, which leaves out the change in survival.
    pathwise = plain["delta"] - 0.9 * mirrored["delta"]
    assert_finds(page.deltas, {"right": delta, "biased": pathwise})
    assert abs(page.deltas.mean["biased"] - delta) > 10 * _WIDTHS * page.deltas.half_width["biased"]

    def others(u, spot=100.0, volatility=0.2):
        z = jax.scipy.special.ndtri(u[0])
        digital = page.call(spot, volatility, z) > 0
        return page.knock_out(spot, u) | {"digital delta": digital * z / (spot * volatility)}

    found = mdjax.estimate(mdjax.models.sobol(others, 2), page.replicated, page.key, rtol=0.01)
    assert_finds(
        found, {"right": price, "biased": price, "digital delta": stats.norm.pdf(0.1) / 20}
    )


def mcmc(page):
    posterior = stats.gamma(2 + np.asarray(page.counts), scale=1 / 2)
    truth = {
        "mean": {"rate": posterior.mean()},
        "interval": {"rate": posterior.ppf([[0.05], [0.95]])},
    }
    assert_finds(page.by_blackjax, truth)
    assert page.by_blackjax.state[2].sum() < page.by_blackjax.n_samples / 1000
    found = page.posterior.mean["rate"], page.fine.mean
    widths = page.posterior.half_width["rate"], page.fine.half_width
    expected = posterior.mean(), special.digamma(2 + np.asarray(page.counts)) - np.log(2)
    assert (np.abs(np.subtract(found, expected)) <= _WIDTHS * np.array(widths)).all()


def rare_events(page):
    assert_finds(page.one, stats.norm.sf(4.7534))
    assert_finds(page.three, 1 - stats.norm.cdf(4.5) ** 3)


def rules(page):
    papers = mdjax.estimate(mdjax.models.arch1(), mdjax.rules.empirical(), page.key, eps=0.01)
    assert page.own.tau == papers.tau and abs(page.own.mean - papers.mean) < 1e-6


def sdes(page):
    price = price_and_greeks(130, 0.05, 0.4)["price"]
    assert_finds(page.unbiased, price)
    assert page.biased.ok and abs(page.biased.mean - price) > _WIDTHS * page.biased.half_width


def statistics(page):
    assert_finds(page.ratio, 1.0)
    assert_finds(page.several, {"mean": 1.0, "interval": stats.expon.ppf([0.05, 0.95])})
    std, z = np.sqrt(page.weights @ page.covariance @ page.weights), stats.norm.ppf(0.001)
    left = np.exp(std * z), np.exp(std**2 / 2) * stats.norm.cdf(z - std) / 0.001
    assert_finds(
        page.risk, {"value at risk": 100 - 100 * left[0], "shortfall": 100 - 100 * left[1]}
    )
    # A mean of n inner draws adds 4 / n to the variance of the standard normal loss.
    truth = stats.norm.ppf(0.99)
    noisy = truth * np.sqrt(1 + 4 / np.array([32, 16]))
    assert_finds(page.nested, noisy)
    assert page.full - truth > _WIDTHS * page.nested.half_width[0]
    assert abs(page.corrected - truth) <= _WIDTHS * page.error < page.full - truth
    assert round(2 * noisy[0] - noisy[1] - truth, 3) == 0.008


BY_PAGE = {
    "guide/decisions.md": decisions,
    "guide/evaluation.md": evaluation,
    "guide/integrals.md": integrals,
    "guide/mcmc.md": mcmc,
    "guide/rare-events.md": rare_events,
    "guide/rules.md": rules,
    "guide/sdes.md": sdes,
    "guide/statistics.md": statistics,
}
