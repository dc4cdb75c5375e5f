"""Real child processes: killed, interrupted, on several devices and as several hosts."""

import signal
import socket
import time

import numpy as np
import pytest

import mdjax
from tests.support import assert_same, finish, further, start_python

pytestmark = pytest.mark.slow

CALLS = """
import sys, jax, mdjax
from tests.support import KEY, gaussian_arch, normal

def call(verb, checkpoint=None, **options):
    if verb == "estimate":
        model, rule = gaussian_arch(), mdjax.rules.empirical()
        return mdjax.estimate(model, rule, KEY, eps=3.2e-4, checkpoint=checkpoint)
    if verb in ("ranges", "chains"):
        model, chains = mdjax.models.control_variates(lambda u: u[0] ** 9, 1), None
        if verb == "chains":
            model, chains, options["keep_draws"] = gaussian_arch(), 7, 70
        options |= {"eps": 1e-3, "chains": chains, "checkpoint": checkpoint}
        return mdjax.estimate(model, mdjax.rules.planned(), KEY, **options)
    eps, n_seeds = {"sweep": (1.6e-3, 1100), "small": (0.02, 37)}[verb]
    options = {"eps": [0.05, eps], "n_seeds": n_seeds, "checkpoint": checkpoint}
    return mdjax.sweep(gaussian_arch(), mdjax.rules.planned(), KEY, **options)
"""
RUN = CALLS + "call(sys.argv[1], sys.argv[2])"


def unbroken(verb):
    namespace = {}
    exec(CALLS, namespace)
    return namespace["call"](verb)


def wait_for_writes(path, process, count):
    """Wait until the checkpoint has been replaced `count` times."""

    def stamp():
        return path.stat().st_mtime_ns if path.exists() else None

    seen = stamp()
    while count and process.poll() is None:
        time.sleep(0.002)
        if stamp() != seen:
            seen, count = stamp(), count - 1
    assert process.poll() is None, process.communicate()


def progress_in(path):
    with np.load(path) as archive:
        parts = (archive[name] for name in ("paths/ledger.batch.t", "paths/ledger.position.low"))
        return tuple(int(part.sum()) for part in parts), int((archive["cells/status"] == 0).sum())


@pytest.mark.parametrize("verb", ["estimate", further("sweep")])
def test_a_killed_run_continues_to_the_unbroken_result(verb, tmp_path):
    path, reached = tmp_path / "run.npz", []
    for writes, delay, how in [(1, 0, "SIGKILL"), (3, 0.07, "SIGINT"), (2, 0.001, "SIGKILL")]:
        with start_python(RUN, verb, path) as process:
            wait_for_writes(path, process, writes)
            time.sleep(delay)
            process.send_signal(getattr(signal, how))
            assert process.wait(timeout=60) != 0
        assert not np.all(mdjax.load(path).ok)
        reached.append(progress_in(path))
    assert reached[0] < reached[1] < reached[2]
    finish(start_python(RUN, verb, path))
    assert_same(mdjax.load(path), unbroken(verb))
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.exhaustive
def test_a_checkpoint_moves_between_device_counts(tmp_path):
    path = tmp_path / "run.npz"
    with start_python(RUN, "sweep", path, devices=3) as process:
        wait_for_writes(path, process, 4)
        process.kill()
    assert not mdjax.load(path).ok.all()
    finish(start_python(RUN, "sweep", path, devices=2))
    ours, expected = mdjax.load(path), unbroken("sweep")
    # Rounding can tip a plan to the next size, in about one run in ten thousand.
    same = ours.n_samples == expected.n_samples
    assert (~same).sum() <= 3
    np.testing.assert_allclose(ours.mean[same], expected.mean[same], atol=1e-6)


@pytest.mark.parametrize("verb", [further("small"), further("ranges"), "chains"])
def test_several_devices_give_the_one_device_result(verb, tmp_path):
    code = RUN + "\nassert jax.device_count() == 3"
    finish(start_python(code, verb, tmp_path / "run.npz", devices=3))
    ours, expected = mdjax.load(tmp_path / "run.npz"), unbroken(verb)
    assert_same(ours, expected, rtol=1e-4)
    if verb == "chains":
        np.testing.assert_allclose(ours.draws, expected.draws, atol=1e-5)


HOST = """
import faulthandler, sys, jax
faulthandler.dump_traceback_later(400, exit=True)  # So that a deadlock shows where it is.
address, rank, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
assert jax.device_count() == 4
{calls}
from mdjax._run.machine import pretending
clocks = pretending(slice_seconds=100 * rank)  # The hosts' clocks must not steer them.
clocks.__enter__()
call("small", folder + "/shared.npz").save(f"{{folder}}/{{rank}}.npz")
if rank == 1:  # This would wait for ever if it needed the other host.
    call("ranges").save(folder + "/alone.npz")
with jax.default_device(jax.local_devices()[0]):
    call("small", f"{{folder}}/own{{rank}}.npz")
for key, shift, what in [(rank, 0.0, "the key"), (0, float(rank), "the model or its data")]:
    try:
        mdjax.sweep(normal(shift), mdjax.rules.planned(), jax.random.key(key), eps=0.1, n_seeds=8)
    except ValueError as error:
        assert f"differ in {{what}}, so" in str(error)
    else:
        sys.exit("The hosts disagreed in silence.")
for verb in ("ranges", "chains"):
    call(verb, f"{{folder}}/{{verb}}.npz", all_hosts=True).save(f"{{folder}}/{{verb}}{{rank}}.npz")
"""


def test_two_hosts_on_loopback_give_the_one_device_result(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    code = HOST.format(calls=CALLS)
    hosts = [start_python(code, address, rank, tmp_path, devices=2) for rank in range(2)]
    errors = [host.communicate()[1] for host in hosts]
    assert [host.returncode for host in hosts] == [0, 0], "\n".join(errors)
    saved = {
        "small": "0 1 shared own0 own1",
        "ranges": "alone ranges ranges1",
        "chains": "chains chains0 chains1",
    }
    for verb, names in saved.items():
        for name in names.split():
            assert_same(mdjax.load(tmp_path / f"{name}.npz"), unbroken(verb), rtol=1e-4)
