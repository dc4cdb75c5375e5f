"""Which rules and statistics suit what a model's draws mean. Each refusal's advice works."""

from __future__ import annotations

from typing import Any

from mdjax._compiler.tracing.models import TracedModel
from mdjax._diagnostics.reweighting import is_seen_to_reweight
from mdjax._model import Meaning, Model
from mdjax.rules._protocol import Final, Rule
from mdjax.statistics._subject import first_tail

_PLAIN = "Use rules.planned() on plain draws of that quantity, from mdjax.iid(sample)."
_IF_LAW = 'If adapting leaves the law as it is, give the model draws="law".'


def check_meaning(rule: Rule, statistic: Any, meaning: Meaning, *, is_aimed: bool = False) -> None:
    tail = first_tail(statistic)
    if tail and meaning == "mean" and not is_aimed:
        raise ValueError(
            f"statistics.{tail} needs draws that follow the law of the quantity. This adaptive "
            f"sampler reweights its draws, so only their mean means anything. {_PLAIN} For a far "
            f"tail, use models.importance_sampling. {_IF_LAW}"
        )
    if is_aimed and (rule.traits.compares_chains or "statistic" not in rule.traits.takes):
        raise ValueError(
            f"rules.{rule} cannot serve statistics.{tail} under importance sampling. Use "
            "rules.planned()."
        )
    if meaning == "points" and rule.traits.final is not Final.RESTART:
        raise ValueError(
            f"rules.{rule} would misjudge quasi-random points, which are far from independent. "
            "Use rules.replicated()."
        )
    if statistic is not None and "statistic" not in rule.traits.takes:
        raise ValueError(
            f"rules.{rule} takes no statistic. Use rules.planned(), or steady_state() for a Markov "
            "chain."
        )


def is_law_in_doubt(model: Model, traced: TracedModel, statistic: Any, *, keeps: bool) -> bool:
    """Whether the call needs the law of the draws, which an `adapt` of unknown kind may change."""
    return bool(first_tail(statistic) or keeps) and model.draws is None and traced.reading.adapts


def check_pairing(
    model: Model, traced: TracedModel, rule: Rule, statistic: Any, *, keeps: bool
) -> None:
    meaning = traced.reading.meaning
    if is_law_in_doubt(model, traced, statistic, keeps=keeps) and is_seen_to_reweight(traced):
        meaning = "mean"
    if keeps:
        _check_kept(meaning)
    check_meaning(rule, statistic, meaning, is_aimed=traced.code.hidden > 0)
    check_needs(model, traced, rule)


def check_needs(model: Model, traced: TracedModel, rule: Rule) -> None:
    meaning = traced.reading.meaning
    missing = next((name for name in rule.traits.needs if getattr(model, name) is None), None)
    if missing is None:
        return
    if rule.traits.final is not Final.RESTART:
        raise ValueError(
            f"rules.{rule} needs a model with {missing}. Pass {missing}= to mdjax.Model, "
            "or use a rule that needs none, such as planned() or known_variance(bound)."
        )
    remedy = "Use rules.planned(), or steady_state() for a Markov chain."
    raise ValueError(
        f"rules.{rule} is for quasi-random points, as from models.sobol, and needs a model with "
        f"start to randomise them. {'Give it one.' if meaning == 'points' else remedy}"
    )


def _check_kept(meaning: Meaning) -> None:
    if meaning == "mean":
        raise ValueError(
            "keep_draws needs draws that follow the law of the quantity. These are weighted, so "
            f"their histogram would mislead. {_PLAIN} {_IF_LAW}"
        )
    if meaning == "points":
        raise ValueError(
            "keep_draws cannot thin quasi-random points: every 2**k-th lies in the same sliver. "
            + _PLAIN
        )
