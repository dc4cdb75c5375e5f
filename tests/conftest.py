import collections
import contextlib
import gc
import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
# Workers, their child processes and later runs all share what any of them has compiled.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
# A shell ignores Ctrl-C in its background jobs, and the tests that send one would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    counts = collections.Counter()
    for item in items:
        marks = {mark.name: mark for mark in item.iter_markers()}
        is_long = "slow" in marks or item.path.parent.name == "gpu"
        if "one_in" in marks and is_long and "exhaustive" not in marks:
            if counts[item.function] % marks["one_in"].args[0]:
                item.add_marker(pytest.mark.exhaustive)
            counts[item.function] += 1


def pytest_collection_finish():
    """Run the garbage collector less often, since tracing leaves millions of live objects."""
    gc.freeze()
    gc.set_threshold(100_000, 50, 100)


@pytest.fixture
def pretend():
    """A function that changes fields of the `Machine` that calls see, until the test ends."""
    from mdjax._run.machine import pretending

    with contextlib.ExitStack() as stack:
        yield lambda **changes: stack.enter_context(pretending(**changes))


@pytest.fixture
def compilations():
    """A list that grows by one with each XLA compilation."""
    import jax

    events = []

    def listen(name, _seconds, **_):
        if name.endswith("backend_compile_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
