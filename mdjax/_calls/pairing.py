"""Which rules and statistics suit what a model's draws mean. Each refusal's advice works."""

from __future__ import annotations

from typing import Any

from mdjax._base.diagnostics import warn
from mdjax._calls.reweighting import is_seen_to_reweight
from mdjax._compiler.tracing.models import TracedModel
from mdjax._model import Meaning, Model
from mdjax.rules._protocol import Final, Rule
from mdjax.statistics._tails import Tail

_PLAIN = "Use rules.planned() on plain draws of that quantity, from mdjax.iid(sample)."


def check_meaning(rule: Rule, statistic: Any, meaning: Meaning) -> None:
    if isinstance(statistic, Tail):
        if meaning == "mean":
            raise ValueError(
                f"statistics.{statistic} needs draws that follow the law of the quantity. An "
                f"adaptive sampler reweights its draws, so only their mean means anything. "
                f'{_PLAIN} If adapting leaves the law as it is, give the model draws="law".'
            )
        if meaning == "points":
            raise ValueError(
                f"statistics.{statistic} needs independent draws, and quasi-random points are far "
                f"from that. {_PLAIN}"
            )
        if "statistic" not in rule.takes or rule.by_chain:
            raise ValueError(
                f"rules.{rule} cannot serve statistics.{statistic}, which needs draws with one "
                "conditional distribution. Use rules.planned() on independent draws."
            )
    if meaning == "points" and rule.final is not Final.RESTART:
        raise ValueError(
            f"rules.{rule} would misjudge quasi-random points, which are far from independent. "
            "Use rules.replicated()."
        )
    if statistic is not None and "statistic" not in rule.takes:
        raise ValueError(
            f"rules.{rule} takes no statistic. Use rules.planned(), or steady_state() for a Markov "
            "chain."
        )


def check_pairing(model: Model, traced: TracedModel, rule: Rule, statistic: Any) -> None:
    meaning = traced.reading.meaning
    in_doubt = isinstance(statistic, Tail) and model.draws is None and traced.reading.adapts
    check_meaning(rule, statistic, "mean" if in_doubt and is_seen_to_reweight(traced) else meaning)
    if in_doubt:
        warn(
            f"statistics.{statistic} is right only if adapt leaves the law of the draws as it is, "
            'which reweighting does not. If it does, say so with Model(..., draws="law").'
        )
    if rule.needs is None or getattr(model, rule.needs) is not None:
        return
    if rule.final is not Final.RESTART:
        raise ValueError(
            f"rules.{rule} needs a model with {rule.needs}. Pass {rule.needs}= to mdjax.Model, "
            "or use a rule that needs none, such as planned() or known_variance(bound)."
        )
    remedy = "Use rules.planned(), or steady_state() for a Markov chain."
    raise ValueError(
        f"rules.{rule} is for quasi-random points, as from models.sobol, and needs a model with "
        f"start to randomise them. {'Give it one.' if meaning == 'points' else remedy}"
    )
