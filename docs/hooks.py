"""Bring the README and the notebooks, which lie outside docs/, into the site."""

from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for path in [*ROOT.glob("notebooks/*.ipynb"), ROOT / "CITATION.cff"]:
        files.append(File.generated(config, str(path.relative_to(ROOT)), abs_src_path=str(path)))


def on_page_markdown(markdown, **_):
    return markdown.replace("../notebooks/", "notebooks/")
