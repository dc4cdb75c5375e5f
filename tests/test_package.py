"""What is imported, and lowering for other back ends."""

import jax
import jax.numpy as jnp
import pytest

import mdjax
from mdjax._run.machine import Effort, compiler_options, cpu_quota
from tests.support import (
    ROOT,
    assert_lowers_for_cuda,
    assert_stays_on_the_device,
    finish,
    start_python,
)

MODELS = {
    "arch1": lambda: mdjax.models.arch1(),
    "control_variates": lambda: mdjax.models.control_variates(jnp.sum, 2),
    "importance_sampling": lambda: mdjax.models.importance_sampling(lambda z: z[0] > 3, 2),
    "population": lambda: mdjax.models.population(jnp.sum, jnp.ones((50, 2))),
    "sobol": lambda: mdjax.models.sobol(jnp.sum, 2),
    "vegas": lambda: mdjax.models.vegas(jnp.sum, 2),
    "stratified": lambda: mdjax.models.stratified(jnp.sum, 2),
    "with_controls": lambda: mdjax.models.with_controls(
        lambda key: (jax.random.exponential(key), jax.random.uniform(key, (1,))), [0.5]
    ),
}


def test_nothing_private_is_imported_from_jax():
    sources = list((ROOT / "mdjax").rglob("*.py"))
    assert sources
    assert [path for path in sources if "jax._src" in path.read_text()] == []


def test_importing_is_light():
    """Importing must start no back end, or `jax.distributed.initialize` would fail."""
    code = (
        "import sys, mdjax, jax\n"
        "assert not {'matplotlib', 'xarray', 'scipy.stats'} & sys.modules.keys()\n"
        "jax.config.update('jax_num_cpu_devices', 2)\n"
        "print(jax.device_count())"
    )
    assert finish(start_python(code)) == "2\n"


@pytest.mark.parametrize("name", mdjax.models.__all__)
def test_every_model_lowers_for_cuda_with_no_host_callback(name):
    own = {"sobol": mdjax.rules.replicated(), "population": mdjax.rules.sequential()}
    rule = own.get(name, mdjax.rules.planned())

    def run(key):
        return mdjax.sweep(MODELS[name](), rule, key, eps=0.01, n_seeds=8).mean

    assert_lowers_for_cuda(run)


def test_the_lowering_check_sees_a_callback():
    def lowered(body):
        return jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 1, body, x)).lower(0.0).as_text()

    assert_stays_on_the_device(lowered(jnp.exp))
    text = lowered(lambda x: jax.pure_callback(abs, jax.ShapeDtypeStruct((), "f4"), x))
    with pytest.raises(AssertionError):
        assert_stays_on_the_device(text)


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "150000 100000\n"}, 2),
        ({"cpu.max": "max 100000\n"}, None),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, None),
    ],
)
def test_a_containers_cpu_quota_is_read(files, cores, tmp_path):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path) == cores


def test_cpu_options_stay_off_other_back_ends():
    assert compiler_options("cpu", Effort.FULL)
    assert not compiler_options("gpu", Effort.BRISK)
    assert not compiler_options("tpu", Effort.FULL)
