"""The check that `make gpu` runs, with a second CPU device in the GPU's place."""

import jax
import numpy as np
import pytest

from experiments.gpu import check
from tests.support import finish, start_python


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_devices_agree_on_every_call():
    code = (
        "import jax; from experiments.gpu import check\n"
        "print(*check.compare(check.CALLS, *jax.devices()[::-1]).values())"
    )
    gaps = np.array(finish(start_python(code, devices=2)).split(), float)
    assert len(gaps) == len(check.CALLS) and (gaps < 0.01).all()


def test_another_answer_or_a_failure_shows():
    answers = iter([(True, 1.0, 0.1), (True, 1.5, 0.1), (False, 1.0, 0.1), (True, 1.0, 0.1)])
    calls = dict.fromkeys(["differs", "fails"], lambda key: next(answers))
    gaps = check.compare(calls, *jax.devices()[:1] * 2)
    assert gaps["differs"] == pytest.approx(5) and np.isnan(gaps["fails"])


def test_with_no_gpu_it_says_so(monkeypatch):
    monkeypatch.setattr(jax, "devices", lambda devices=jax.devices: devices("cpu"))
    with pytest.raises(SystemExit, match="found no GPU"):
        check.main()
