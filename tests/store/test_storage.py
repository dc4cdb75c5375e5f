"""Saved results and checkpoints: round trips, frozen samples and refusals."""

import collections
import errno
import json
import os
import shutil
import stat
import tracemalloc
import zipfile
from concurrent import futures
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import mdjax
from mdjax import rules
from tests.store import samples
from tests.support import KEY, ROOT, assert_same, gaussian_arch, quietly

SAMPLES = ROOT / "tests" / "data"
GRID = {"eps": [0.05, 0.0005], "delta": [0.1], "n_seeds": 3}


def run(path=None, model=None, rule=None, key=KEY, **options):
    model, rule = model or gaussian_arch(), rule or rules.planned()
    return mdjax.sweep(model, rule, key, checkpoint=path, **GRID | options)


class State(NamedTuple):
    key: jax.Array
    weights: jax.Array


def test_a_result_survives_whole(tmp_path):
    def step(key, state):
        return {"x": jax.random.normal(key, (2,)), "y": [jax.random.uniform(key), None]}, state

    init = State(jax.random.key(9), jnp.ones(2, jnp.bfloat16))
    result = mdjax.estimate(mdjax.Model(step, init), rules.planned(), KEY, eps=0.1)
    result.save(tmp_path / "result")
    loaded = mdjax.load(tmp_path / "result")
    assert repr(loaded) == repr(result)
    for name in ("mean", "half_width", "std", "batch_mean", "history", "diagnostics"):
        jax.tree.map(np.testing.assert_array_equal, getattr(loaded, name), getattr(result, name))
    assert loaded.state.key == init.key
    assert loaded.state.weights.dtype == jnp.bfloat16
    assert loaded.settings["key"] == KEY
    assert loaded.settings["versions"]["jax"] == jax.__version__


def test_version_1_result_opens():
    result = mdjax.load(SAMPLES / "result_v1.npz")
    direct = mdjax.estimate(gaussian_arch(), rules.empirical(), KEY, eps=0.05)
    assert_same(result, direct, rtol=1e-4)
    np.testing.assert_allclose(result.history.mean, direct.history.mean, atol=1e-6)
    options = {"eps": 0.01, "key": KEY, "rule": rules.empirical(), "model": gaussian_arch()}
    assert_same(mdjax.estimate(**options, resume=result), mdjax.estimate(**options), rtol=1e-4)


def test_version_1_checkpoint_continues(tmp_path):
    path = shutil.copy(SAMPLES / "checkpoint_v1.npz", tmp_path)
    assert (mdjax.load(path).status == mdjax.Status.FINISHING).any()
    with pytest.raises(ValueError, match="another model"):
        run(path, model=gaussian_arch(0.3))
    assert_same(run(path), run(), rtol=1e-4)


def test_version_1_result_with_sums_in_its_state_continues():
    def tighter(**options):
        model = mdjax.models.control_variates(lambda u: jnp.exp(u).sum(), 2)
        return mdjax.estimate(model, rules.planned(), KEY, eps=0.001, **options)

    assert_same(tighter(resume=mdjax.load(SAMPLES / "adaptive_v1.npz")), tighter(), rtol=1e-3)


def dispersed():
    def step(key, x):
        draw, x = gaussian_arch().step(key, x)
        return {"x": draw, "one": 1.0}, x

    return mdjax.Model(step, 0.0, start=lambda key, _: jax.random.normal(key))


@quietly
def test_version_2_result_opens_and_continues():
    def run(**options):
        return mdjax.estimate(dispersed(), rules.planned(), KEY, eps=0.005, chains=3, **options)

    result = mdjax.load(SAMPLES / "result_v2.npz")
    direct = run(max_samples=20_000, best_effort=True)
    assert repr(result) == repr(direct)
    np.testing.assert_allclose(result.state, direct.state, rtol=1e-4)
    assert run(resume=result).mean == pytest.approx(run().mean, abs=1e-6)


def test_version_2_checkpoint_continues(tmp_path):
    path = shutil.copy(SAMPLES / "checkpoint_v2.npz", tmp_path)
    assert (mdjax.load(path).status == mdjax.Status.FINISHING).any()
    assert_same(run(path), run(), rtol=1e-4)


@pytest.mark.parametrize("version", [3, 4])
def test_a_checkpoint_over_params_continues(version, tmp_path):
    path = shutil.copy(SAMPLES / f"checkpoint_v{version}.npz", tmp_path)
    stopped = mdjax.load(path)
    assert stopped.params["alpha"].tolist() == [0.03, 0.3] and 0 < stopped.ok.mean() < 1
    assert_same(samples.over_params(path), samples.over_params(None), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", samples.ESTIMATES)
@pytest.mark.brief
def test_a_sample_of_each_kind_of_memory_opens_and_continues(name, pretend):
    stored, drawn = mdjax.load(SAMPLES / f"{name}.npz"), []
    assert stored.value == pytest.approx(samples.estimate(name).value, rel=1e-3)
    pretend(on_slice=lambda before, _: drawn.append(before.batches[0]))
    resumed = samples.estimate(name, tighter=3, resume=stored)
    assert min(drawn) == stored.tau
    direct = samples.estimate(name, tighter=3)
    assert resumed.value == pytest.approx(direct.value, abs=float(np.max(direct.half_width)))
    if stored.draws is not None:
        np.testing.assert_allclose(stored.draws, samples.estimate(name).draws, atol=1e-4)


@quietly
def test_a_checkpoint_of_told_draws_continues(tmp_path):
    path = shutil.copy(SAMPLES / "told_v5.npz", tmp_path)
    assert (
        samples.told(path, 1100).n_samples == 1100
        and mdjax.load(path).status == mdjax.Status.FINISHING
    )
    assert_same(samples.told(path, 10_000).result(), samples.told(None, 10_000).result(), 1e-9)


@quietly
def test_a_told_best_effort_of_version_5_keeps_its_draws_under_a_larger_budget(tmp_path):
    path = shutil.copy(SAMPLES / "told_frame_v5.npz", tmp_path)
    result = samples.told_frame(path, 10_000, max_samples=1100).result()
    assert (result.n_samples, result.n_final) == (1100, 1036)
    assert result.mean["wait"] == pytest.approx(np.sin(np.arange(64, 1100) ** 2).mean())


@quietly
def test_a_checkpoint_of_version_6_reads_its_latest_batch_again(tmp_path):
    path = shutil.copy(SAMPLES / "told_frame_v6.npz", tmp_path)
    raised, direct = (samples.told_frame(x, 10_000, max_samples=5000) for x in (path, None))
    assert_same(raised.result(), direct.result(), 1e-9)


@quietly
def test_a_told_result_of_version_7_uses_its_unread_draws():
    resumed = samples.told_table(0.02, resume=mdjax.load(SAMPLES / "told_table_v7.npz"))
    assert_same(resumed.result(), samples.told_table(0.02).result(), 1e-9)


def test_told_containers_of_version_5_continue(tmp_path):
    x = np.sin(np.arange(80) ** 2)
    for name, draws, wait in [
        ("ordered", collections.OrderedDict(cost=5 + x[40:], wait=x[40:]), "wait"),
        ("numbered", pd.DataFrame({100: x[40:], 50: 5 + x[40:]}), 0),
    ]:
        path = shutil.copy(SAMPLES / f"told_{name}_v5.npz", tmp_path)
        run = mdjax.AskTell(rules.planned(), eps=0.1, checkpoint=path)
        run.tell(draws)
        assert run.result(throw=False).mean[wait] == pytest.approx(x.mean())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": jax.random.key(1)}, "another key"),
        ({"model": gaussian_arch(0.031)}, "another model"),
        ({"model": mdjax.Model(gaussian_arch().step, 1.0)}, "another model"),
        ({"model": mdjax.iid(jax.random.normal)}, "another model"),
        ({"rule": rules.pooled()}, "another rule"),
        ({"rule": rules.planned(min_samples=2000)}, "another rule"),
        ({"eps": [0.05, 0.0004]}, "another grid"),
        ({"delta": [0.1, 0.2]}, "another grid"),
        ({"rtol": 0.1}, "another grid"),
        ({"n_seeds": 2}, "larger n_seeds"),
        ({"max_samples": 10**6}, "larger max_samples"),
    ],
)
def test_a_foreign_checkpoint_is_refused_and_kept(options, message, tmp_path):
    path = tmp_path / "run.npz"
    run(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=rf"run\.npz.*{message}"):
        run(path, **options)
    assert path.read_bytes() == before


def truncate(path):
    path.write_bytes(path.read_bytes()[:-100])


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[content.index(b"cells/mean.npy") + 170] ^= 1
    path.write_bytes(content)


def make_newer(path):
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].item()) | {"mdjax_format": 99}
    np.savez(path, **arrays | {"header": json.dumps(header)})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (truncate, "damaged"),
        (flip_a_bit, "damaged"),
        (lambda path: path.write_text(""), "damaged"),
        (lambda path: np.savez(path, x=[1]), "not an mdjax file"),
        (make_newer, "upgrade mdjax"),
    ],
)
def test_a_spoilt_file_is_refused_and_kept(spoil, message, tmp_path):
    path = tmp_path / "run.npz"
    run(path)
    spoil(path)
    before = path.read_bytes()
    for use in (run, mdjax.load):
        with pytest.raises(ValueError, match=rf"run\.npz.*{message}"):
            use(path)
    assert path.read_bytes() == before


def test_a_full_disk_leaves_the_last_checkpoint(tmp_path, monkeypatch):
    path, savez, writes = tmp_path / "run.npz", np.savez, []

    def fill_up(file, **arrays):
        writes.append(file)
        if len(writes) == 1:
            return savez(file, **arrays)
        file.write(b"half a file")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="copy is intact") as caught:
        patch.setattr(np, "savez", fill_up)
        run(path)
    assert list(tmp_path.iterdir()) == [path]
    assert not mdjax.load(path).ok.any()
    assert_same(run(path), run())
    assert caught.value.errno == errno.ENOSPC and (caught.value.result.tau > 0).any()
    assert_same(run(resume=caught.value.result), run())


def test_a_rename_is_tried_again_while_another_process_reads_the_file(tmp_path, monkeypatch):
    result, replace, attempts = mdjax.load(SAMPLES / "result_v1.npz"), Path.replace, []

    def as_on_windows(source, target):
        attempts.append(target)
        if len(attempts) < 3:
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    result.save(tmp_path / "file")
    assert_same(mdjax.load(tmp_path / "file"), result)


def test_a_pipe_is_written_to_and_is_no_checkpoint(tmp_path):
    result, pipe = mdjax.load(SAMPLES / "result_v1.npz"), tmp_path / "pipe"
    os.mkfifo(pipe)
    with futures.ThreadPoolExecutor(1) as reader:
        received = reader.submit(pipe.read_bytes)
        result.save(pipe)
        (tmp_path / "copy").write_bytes(received.result())
    assert_same(mdjax.load(tmp_path / "copy"), result)
    with pytest.raises(ValueError, match="ordinary file"):
        run(pipe)
    assert stat.S_ISFIFO(pipe.stat().st_mode)


def test_an_unwritable_path_is_named(tmp_path):
    with pytest.raises(OSError, match="folder exists"):
        run(tmp_path / "missing" / "run.npz", n_seeds=10**5)


def test_a_finished_checkpoint_is_a_result_and_can_gain_seeds(tmp_path):
    path = tmp_path / "run.npz"
    assert_same(run(path), mdjax.load(path))
    assert_same(run(path, n_seeds=4), run(n_seeds=4), rtol=1e-4)


def contents(result):
    record, resumables = result._record, result._resumables
    arrays = jax.tree.leaves((record, [(x.seeds, x.states) for x in resumables]))
    return (
        record.settings.rule,
        [(x.identity, [*x.states]) for x in resumables],
        [np.asarray(x).tobytes() for x in arrays],
    )


@pytest.mark.parametrize(
    "sample", sorted(SAMPLES.glob("[cr][he]*.npz")), ids=lambda path: path.stem
)
@pytest.mark.slow
@pytest.mark.one_in(3)
def test_a_damaged_sample_is_refused_or_reads_the_same(sample, tmp_path):
    whole, expected, path = sample.read_bytes(), contents(mdjax.load(sample)), tmp_path / "file"
    rng, directory, refusals = np.random.default_rng(0), whole.index(b"PK\x01\x02"), 0
    for trial in range(600):
        content = bytearray(whole)
        # No checksum covers the zip directory, so a third of the trials corrupt only that.
        place = rng.integers(directory if trial % 3 == 2 else 0, len(whole))
        content[place] ^= 1 << rng.integers(8)
        path.write_bytes(content if trial % 3 else whole[:place])
        try:
            loaded = mdjax.load(path)
        except ValueError as error:
            assert "damaged" in str(error)
            refusals += 1
        else:
            assert contents(loaded) == expected
    assert refusals >= 200


@pytest.mark.parametrize("name", ["key", "history", "state/0", "cells/tau", "seeds"])
def test_a_file_that_lacks_an_entry_is_refused(name, tmp_path):
    with np.load(SAMPLES / "result_v1.npz") as archive:
        np.savez(tmp_path / "file.npz", **{key: archive[key] for key in archive if key != name})
    with pytest.raises(ValueError, match="damaged"):
        mdjax.load(tmp_path / "file.npz")


def test_a_file_that_would_fill_the_memory_is_refused_unread(tmp_path):
    def pack(name, shape, megabytes, method):
        with (
            zipfile.ZipFile(tmp_path / name, "w", method, compresslevel=1) as file,
            file.open("header.npy", "w") as entry,
        ):
            np.lib.format.write_array_header_1_0(
                entry, {"descr": "u1", "fortran_order": False, "shape": shape}
            )
            for _ in range(megabytes):
                entry.write(bytes(2**20))

    pack("large", (300 * 2**20,), 300, zipfile.ZIP_DEFLATED)
    pack("claims to be", (2**40,), 1, zipfile.ZIP_STORED)
    tracemalloc.start()
    for name, message in [("large", "past the limit.*256 MiB"), ("claims to be", "damaged")]:
        with pytest.raises(ValueError, match=message):
            mdjax.load(tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22


def test_saving_keeps_the_mode_and_syncs_the_folder(tmp_path, monkeypatch):
    result, path, synced = mdjax.load(SAMPLES / "result_v1.npz"), tmp_path / "file", []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    path.touch()
    for mode in (0o600, 0o664):
        path.chmod(mode)
        result.save(path)
        assert path.stat().st_mode & 0o777 == mode
    assert synced[-1] == tmp_path.stat().st_ino
