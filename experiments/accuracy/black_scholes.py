"""Closed forms for a call that runs for one year, on a stock that is now worth 100."""

import numpy as np
from scipy import stats

SPOT = 100.0


def _upper_d(strike, rate, volatility):
    return (np.log(SPOT / strike) + rate) / volatility + volatility / 2


def price_and_variance(strike, rate, volatility):
    """Return the mean and variance of the call's discounted payoff."""
    k, discount = np.arange(3), np.exp(-rate)
    # E[S**k; S > strike]
    partial = SPOT**k * np.exp(k * rate + k * (k - 1) * volatility**2 / 2)
    partial *= stats.norm.cdf(_upper_d(strike, rate, volatility) + (k - 1) * volatility)
    price = discount * (partial[1] - strike * partial[0])
    square = discount**2 * (partial[2] - 2 * strike * partial[1] + strike**2 * partial[0])
    return price, square - price**2


def price_and_greeks(strike, rate, volatility):
    d = _upper_d(strike, rate, volatility)
    return {
        "price": price_and_variance(strike, rate, volatility)[0],
        "delta": stats.norm.cdf(d),
        "vega": SPOT * stats.norm.pdf(d),
        "gamma": stats.norm.pdf(d) / (SPOT * volatility),
    }
