"""The schema covers all that is stored, and its names are those of the frozen files."""

import dataclasses
import json
from typing import NamedTuple

import numpy as np
import pytest

import mdjax
from mdjax import Status, rules
from mdjax._base.moments import Moments
from mdjax._diagnostics.flags import Flag
from mdjax._loop.state import Phase, SeedState
from mdjax._store import schema
from tests.support import ROOT

SAMPLES = ROOT / "tests" / "data"


@pytest.mark.parametrize("kind", [x for x in schema.FIELDS if x is not SeedState])
def test_each_field_of_a_stored_class_has_a_name(kind):
    fields = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
    assert sorted(schema.FIELDS[kind].values()) == sorted(fields)


def test_each_stored_name_is_in_a_frozen_file():
    words = {"name", "labels", "is_param"}  # An axis is stored as a list.
    for path in SAMPLES.glob("*.npz"):
        with np.load(path) as arrays:
            header = json.loads(arrays["header"].item())
            if "mdjax_format" not in header:  # Other kinds of file do not use this schema.
                continue
            words |= {*header, *(key for x in header.get("identities", []) for key in x)}
            words |= {word for name in arrays for word in name.replace("/", ".").split(".")}
    stored = {word for names in schema.FIELDS.values() for x in names for word in x.split(".")}
    assert stored - words == {"std_tol"}


def test_a_field_that_is_renamed_keeps_its_stored_name(monkeypatch):
    class Renamed(NamedTuple):
        spread: float
        centre: float

    monkeypatch.setitem(schema.FIELDS, Renamed, {"mean": "centre", "std": "spread"})
    value = Renamed(spread=1.0, centre=2.0)
    assert schema.named_arrays([value]) == {"0.std": 1.0, "0.mean": 2.0}
    assert schema.build(Renamed, schema.entries(value)) == value


def test_a_class_that_the_schema_lacks_is_not_stored():
    class Unknown(NamedTuple):
        x: float

    with pytest.raises(TypeError, match="missing from the schema"):
        schema.named_arrays([Unknown(1.0)])


def test_stored_numbers_keep_their_meaning():
    statuses = """
        OK MAX_SAMPLES NON_FINITE OUT_OF_BOUNDS INVALID_TOLERANCE INVALID_VARIANCE UNRESOLVABLE
        SCHEDULE_ENDED RUNNING FINISHING NOT_MIXED SINGULAR CORRELATED MAX_TIME INVALID_WIDTH
    """
    flags = """
        NO_VARIANCE FEW_EXTREMES VARIANCE_MISMATCH AUTOCORRELATED INFLATION_DOMINATES REPEATED
        AT_FAULT SHORT LOCATED IN_FINAL_BATCH ANY_COMPONENT DECLARED REPLICATES FLAT SO_FAR
        IGNORED_KEY SHARED_KEY ADAPTED_LAW DRIFT COARSE_EVENT NARROW_FLOATS ZERO LEAST_PILOT
        NEVER_MOVED
    """
    for kind, names in (Status, statuses), (Flag, flags), (Phase, "MAIN FINAL BETWEEN"):
        assert [kind[name] for name in names.split()] == [*range(len(kind))]
    moments = Moments(np.arange(18.0)[:, None])
    rows = "n mean second third fourth jump absolute conditional lost_n low high".split()
    assert [moments.row(name).item() for name in rows] == [*range(9), 16, 17]


def test_ask_tell_refuses_the_file_of_an_estimate(tmp_path):
    (tmp_path / "run").write_bytes((SAMPLES / "pooled_v5.npz").read_bytes())
    with pytest.raises(ValueError, match="comes from estimate"):
        mdjax.AskTell(rules.pooled(), eps=0.1, checkpoint=tmp_path / "run")
