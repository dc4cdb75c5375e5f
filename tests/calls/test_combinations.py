"""Every model, under every rule, for every statistic: a known value, or advice that works."""

import itertools
import re
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from jax import random as jr
from jax.scipy.special import ndtr
from scipy import stats

import mdjax
from mdjax import models, rules
from mdjax._compiler.tracing.models import trace_model
from mdjax.statistics import expected_shortfall, quantile
from tests.rules.test_custom import paper
from tests.support import KEY, further, quietly

pytestmark = pytest.mark.brief

P, EPS = 0.8, 0.02


class Case(NamedTuple):
    model: mdjax.Model
    draws: str
    law: object = stats.beta(0.5, 1)  # The default is the distribution of a squared uniform.
    has: tuple[str, ...] = ()


def square(key):
    return jr.uniform(key) ** 2


def remembering(key, up):
    u = jr.uniform(key)
    return jnp.where(up, u, 1 - u) ** 2, u > 0.5


def adaptive(key, slope):
    u = jr.uniform(key)
    return u**2 - slope * (u - 0.5), slope


def of_cube(u):
    return u[0] ** 2


VARIANCES = ("conditional", "theoretical")
MODELS = {
    "iid": Case(mdjax.iid(square), "law"),
    "a recurrence": Case(
        mdjax.Model(
            remembering,
            False,
            start=lambda key, _: jr.bernoulli(key),
            conditional_variance=lambda _: 4 / 45,
            theoretical_variance=lambda *_: 4 / 45,
        ),
        "law",
        has=(*VARIANCES, "replicated"),
    ),
    "one that adapts": Case(mdjax.Model(adaptive, 0.0, adapt=lambda s: (s + 1) / 2), "mean"),
    "arch1": Case(models.arch1(0.0, 0.09, 10), "law", stats.t(10, scale=0.072**0.5), VARIANCES),
    "control_variates": Case(models.control_variates(of_cube, 1), "mean"),
    "importance_sampling": Case(models.importance_sampling(lambda z: ndtr(z[0]) ** 2, 1), "mean"),
    "stratified": Case(models.stratified(of_cube, 1, strata=4), "mean"),
    "vegas": Case(models.vegas(of_cube, 1), "mean"),
    "with_controls": Case(models.with_controls(lambda k: (square(k), jr.uniform(k)), 0.5), "mean"),
    "population": Case(models.population(jnp.square, (np.arange(10**4) + 0.5) / 10**4), "rows"),
    "sobol": Case(models.sobol(of_cube, 1), "points"),
}
RULES = {
    name: getattr(rules, name)() for name in rules.__all__ if name not in ("bounded", "custom")
}
RULES["custom"] = rules.custom(paper)
RULES |= {"bounded": rules.bounded(-16, 16), "known_variance": rules.known_variance(2.0)}
STATISTICS = {
    "mean": (None, lambda law: law.mean()),
    "smooth": (lambda m: jnp.exp(m), lambda law: np.exp(law.mean())),
    "quantile": (quantile(P), lambda law: law.ppf(P)),
    "expected_shortfall": (expected_shortfall(P), lambda law: law.expect(lb=law.ppf(P)) / (1 - P)),
}
_EACH = [STATISTICS[name] for name in ("smooth", "quantile", "expected_shortfall")]
STATISTICS["several"] = [x for x, _ in _EACH], lambda law: [truth(law) for _, truth in _EACH]


def is_promised(model, rule, statistic):
    """Return whether docs/reference/models.md says that this combination works."""
    case = MODELS[model]
    if (model, rule) == ("importance_sampling", "sequential"):
        return False
    if case.draws == "rows":
        return rule == "sequential" and statistic in ("mean", "smooth")
    if statistic not in ("mean", "smooth") and case.draws == "mean":
        return model == "importance_sampling" and rule == "planned"
    if statistic != "mean" and rule not in ("planned", "sequential", "steady_state", "replicated"):
        return False
    if case.draws == "points":
        return rule == "replicated"
    return rule in case.has or rule not in (*VARIANCES, "replicated")


ENTRIES = list(itertools.product(MODELS, RULES, STATISTICS))


def is_usual(model, rule, statistic):
    """Every model's mean under its usual rule, and every rule and statistic on a plain model."""
    is_plain = model == ("a recurrence" if rule in MODELS["a recurrence"].has else "iid")
    is_its_own = statistic == "mean" or model in ("sobol", "importance_sampling")
    return is_plain or model == "population" or (is_its_own and rule in ("planned", "replicated"))


def run(model, rule, statistic):
    options = {"eps": EPS, "delta": 1e-6, "statistic": STATISTICS[statistic][0]}
    return mdjax.estimate(MODELS[model].model, RULES[rule], KEY, **options)


def test_the_table_is_whole():
    assert set(models.__all__) <= MODELS.keys() and set(rules.__all__) == RULES.keys()
    assert set(mdjax.statistics.__all__) <= STATISTICS.keys()


@quietly
@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "rule", "statistic"),
    [e if is_usual(*e) else further(*e) for e in ENTRIES if is_promised(*e)],
)
def test_what_is_accepted_meets_its_known_value(model, rule, statistic):
    truth = STATISTICS[statistic][1](MODELS[model].law)
    assert run(model, rule, statistic).value == pytest.approx(truth, abs=EPS)


@pytest.mark.parametrize("model", MODELS)
def test_the_rest_is_refused_with_advice_that_leads_to_what_is_accepted(model):
    for _, rule, statistic in (e for e in ENTRIES if e[0] == model and not is_promised(*e)):
        with pytest.raises(ValueError) as refusal:
            run(model, rule, statistic)
        advice = re.search(r"(?:Use rules\.|such as )(\w+)\(.*", str(refusal.value))
        followed = "iid" if "mdjax.iid" in advice[0] else model, advice[1], statistic
        assert is_promised(*followed), refusal.value


def test_ask_tell_refuses_before_the_simulator_runs():
    with pytest.raises(ValueError, match="takes no statistic"):
        mdjax.AskTell(rules.pooled(), eps=0.1, statistic=jnp.exp)
    with pytest.raises(ValueError, match="takes no statistic"):
        mdjax.AskTell(rules.higher_moments(), eps=0.1, statistic=quantile(0.5))


@pytest.mark.slow
def test_a_model_may_say_what_its_draws_mean():
    def mirrored(key, flip):
        return jnp.abs(flip - jr.uniform(key)), flip

    def tail(**options):
        model = mdjax.Model(mirrored, 0.0, **options)
        return mdjax.estimate(model, rules.planned(), KEY, eps=EPS, statistic=quantile(P)).value

    assert tail(adapt=lambda flip: 1 - flip, draws="law") == pytest.approx(P, abs=2 * EPS)
    with pytest.warns(mdjax.DiagnosticWarning, match='draws="law"'):
        assert tail(adapt=lambda flip: 1 - flip) == pytest.approx(P, abs=2 * EPS)
    for options in ({"adapt": lambda flip: flip + 0.5}, {"draws": "mean"}):
        with pytest.raises(ValueError, match="only their mean"):
            tail(**options)
    with pytest.raises(ValueError, match="draws must be"):
        tail(draws="weighted")


def test_adapting_what_no_draw_reads_leaves_a_law():
    model = mdjax.Model(lambda key, n: (square(key), n + 1), 0, adapt=lambda n: 0 * n)
    assert not trace_model(model).reading.adapts
