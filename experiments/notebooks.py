"""Run the notebooks and save their outputs in them.

python -m experiments.notebooks [name ...]
"""

import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

PATHS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
# NumPyro imports tqdm's widget, whose warning about ipywidgets would put a path into the output.
NO_PROGRESS_BARS = {"TQDM_DISABLE": "1", "PYTHONWARNINGS": "ignore:IProgress not found"}


def execute(path):
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        options = {"resources": {"metadata": {"path": folder}}, "record_timing": False}
        client = NotebookClient(notebook, timeout=300, coalesce_streams=True, **options)
        client.execute(env=os.environ | NO_PROGRESS_BARS)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if "text" in output:  # A warning names the kernel's temporary file.
                output.text = re.sub(r"\S*ipykernel_\d+\S\d+\.py", "<cell>", output.text)
    return notebook


if __name__ == "__main__":
    for path in PATHS:
        if any(name in path.name for name in sys.argv[1:] or [""]):
            nbformat.write(execute(path), path)
