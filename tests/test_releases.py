"""What programs written against a release rely on: its names, and its answers for a key."""

import inspect
import json
import operator

import numpy as np
import pytest

import mdjax
from tests import released
from tests.support import ROOT

DATA, RELEASES = ROOT / "tests" / "data", ("5a50450", "8930bea", "51c0de2")
ANSWERS = [json.loads((DATA / f"answers_{commit}.json").read_text()) for commit in RELEASES]
QUICK = ("planned", "planned, relative", "empirical", "sweep", "AskTell")


@pytest.mark.parametrize("commit", RELEASES)
def test_every_released_name_and_argument_is_still_there(commit):
    for line in (DATA / f"names_{commit}.txt").read_text().splitlines():
        name, *arguments = line.split()
        found = operator.attrgetter(name)(mdjax)
        assert not arguments or set(arguments) <= inspect.signature(found).parameters.keys(), name


@pytest.mark.brief
@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in released.CALLS]
)
def test_a_released_call_keeps_its_stopping_time_and_its_answer(name):
    now, frozen = released.answer(name), [answers[name] for answers in ANSWERS if name in answers]
    assert frozen
    for then in frozen:
        assert {x: now[x] for x in released.COUNTS} == {x: then[x] for x in released.COUNTS}
        # The released interval was too narrow. The current one allows for one more point.
        if name == "replicated":
            assert then["half_width"] <= now["half_width"] <= [1e-3]
            then = then | {"half_width": now["half_width"]}
        for field in released.NUMBERS:
            room = 1e-3 * min(then["half_width"])
            np.testing.assert_allclose(now[field], then[field], rtol=1e-5, atol=room, err_msg=field)
