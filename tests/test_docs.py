"""The code in the README, the docs, the docstrings and the notebooks runs."""

import doctest
import re
import types

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import nbformat
import numpy as np
import optax
import pytest

import mdjax
from experiments import notebooks
from tests import known_values
from tests.support import ROOT, finish, import_nnx_or_skip, start_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SUBMODULES = "mcmc models optim plot random rules schedules select statistics".split()
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (mdjax, *(getattr(mdjax, name) for name in SUBMODULES))
    for name in module.__all__
    if callable(getattr(module, name))
}
NOTEBOOKS = pytest.mark.parametrize("path", notebooks.PATHS, ids=lambda path: path.stem)


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def marks_of(page):
    # ArviZ 1 has other plots than ArviZ 0, and needs as new a Python as the newest JAX does.
    uses_arviz = "import arviz" in page.read_text()
    return [pytest.mark.slow] * (page != PAGES[0]) + [pytest.mark.on_every_jax] * uses_arviz


@pytest.mark.parametrize(
    "page", [pytest.param(x, id=name_of(x), marks=marks_of(x)) for x in PAGES if python_blocks(x)]
)
def test_page_runs_and_meets_its_known_values(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "import nnx" in page.read_text():
        import_nnx_or_skip()
    module = types.ModuleType("__main__")
    for block in python_blocks(page):
        exec(compile(block, page.name, "exec"), vars(module))
    plt.close("all")
    assert {"mdjax", "optim"} & vars(module).keys()
    if check := known_values.BY_PAGE.get(name_of(page)):
        check(module)


def test_every_known_value_has_its_page():
    assert known_values.BY_PAGE.keys() <= {name_of(page) for page in PAGES if python_blocks(page)}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_resolve(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_takes_in_every_public_module():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    assert [name for name in PUBLIC if not {name, name.rpartition(".")[0]} & {*listed}] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.brief
def test_docstring_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"jax": jax, "jnp": jnp, "np": np, "optax": optax, "mdjax": mdjax}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert tried and not failed


def has_a_plot(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return any("image/png" in output.get("data", {}) for output in outputs)


@NOTEBOOKS
def test_notebook_holds_its_outputs_and_no_path(path):
    notebook = nbformat.read(path, as_version=4)
    assert has_a_plot(notebook)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    assert not re.search(
        r"/(home|root|tmp|Users|work)/\w+/|site-packages|\.py:\d", path.read_text()
    )


@pytest.mark.slow
@NOTEBOOKS
@pytest.mark.exhaustive
def test_notebook_runs_and_plots(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    assert has_a_plot(notebooks.execute(path))


@pytest.mark.slow
def test_the_quick_study_runs(tmp_path):
    code = "from experiments import paper; paper.main()"
    output = finish(start_python(code, "--out", tmp_path))
    assert "1.0265 / 1.0010 / 1.1111 | 1.0265 / 1.0010 / 1.1111" in output
    assert len(list(tmp_path.glob("*.png"))) == 4
