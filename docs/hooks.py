"""MkDocs hooks that run the notebooks and make pages of them. The stored files stay free of output."""

import functools
import logging
import os
import re
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import nbformat
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]
AT_ONCE = 2

log = logging.getLogger("mkdocs.hooks")


class Page(NamedTuple):
    markdown: str
    pictures: dict[str, bytes]
    """By their names in the folder of the page."""
    shown: list[str]
    """Those of the cells that have the tag `gallery`, or else the last."""


def data_folders(text: str) -> dict[str, Path | None]:
    """The environment variables that a notebook reads, each with its folder if that exists.

    Like the tests, it also looks in shared/data beside the checkout.
    """
    found = {}
    for variable, name in re.findall(r"""environ[^"']{1,6}["'](BAYESFIT_(\w+))""", text):
        beside = (ROOT.parent / "shared" / "data").glob(f"{name.lower()}*")
        folders = [Path(os.environ[variable])] if variable in os.environ else beside
        found[variable] = next((folder.resolve() for folder in folders if folder.is_dir()), None)
    return found


def _run(name: str, notebook: nbformat.NotebookNode, folders: dict[str, Path | None]) -> None:
    environment = {**os.environ, **{variable: str(folder) for variable, folder in folders.items()}}
    environment.pop("MPLBACKEND", None)
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch:
        try:
            NotebookClient(notebook, timeout=900, resources={"metadata": {"path": scratch}}).execute(
                env=environment
            )
        except CellExecutionError as error:
            raise PluginError(f"The notebook {name} failed: {error}") from None
    log.info("Ran the notebook %s in %.0f s", name, time.perf_counter() - began)


def _tidy(cell: nbformat.NotebookNode) -> None:
    """Drop progress bars and libraries' messages, and let the theme style the tables."""
    cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    for data in (output.data for output in cell.outputs if "text/html" in output.get("data", {})):
        html = re.sub(
            r'<style scoped>.*?</style>| border="1" class="dataframe"', "", data["text/html"], flags=re.S
        )
        if "<table>" in html or "mathjax_ignore" in html:
            data["text/html"] = f'<div class="output">{html}</div>'
        else:
            del data["text/html"]


@functools.cache
def page_of(name: str, text: str) -> Page:
    notebook = nbformat.reads(text, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    folders = data_folders("\n".join(cell.source for cell in code))
    remark = f"This page is the notebook [{name}.ipynb]({name}.ipynb)."
    if missing := [variable for variable, folder in folders.items() if folder is None]:
        remark += (
            f" It is shown without results, since `{missing[0]}` named no folder when the site was built."
        )
    else:
        _run(name, notebook, folders)
    for cell in code:
        _tidy(cell)
    title, _, rest = notebook.cells[0].source.partition("\n")
    notebook.cells[0].source = f"{title}\n\n*{remark}*\n{rest}"
    markdown, resources = MarkdownExporter().from_notebook_node(notebook, {"unique_key": name})
    tagged = [
        number for number, cell in enumerate(notebook.cells) if "gallery" in cell.metadata.get("tags", ())
    ]
    pictures = dict(resources["outputs"])
    shown = [file for file in pictures if file.startswith(tuple(f"{name}_{number}_" for number in tagged))]
    markdown = markdown.replace("](../docs/", "](../").replace("![png]", "![The plot of the cell above]")
    return Page(markdown, pictures, shown or list(pictures)[-1:])


def _page(name: str) -> Page:
    return page_of(name, (ROOT / "notebooks" / f"{name}.ipynb").read_text(encoding="utf-8"))


def on_files(files, config):
    sources = sorted((ROOT / "notebooks").glob("*.ipynb"), key=lambda file: -file.stat().st_size)
    with ThreadPoolExecutor(AT_ONCE) as pool:
        pages = list(pool.map(_page, (file.stem for file in sources)))
    for source, page in zip(sources, pages, strict=True):
        contents = {f"{source.stem}.md": page.markdown, source.name: source.read_bytes(), **page.pictures}
        for name, content in contents.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown, **_):
    """Links to notebooks lead to their pages, and `<!-- pictures of NAME -->` becomes that notebook's."""

    def pictures(match):
        return "\n".join(f"![From the notebook](notebooks/{file})" for file in _page(match[1]).shown)

    markdown = re.sub(r"\]\(\.\./notebooks/(\w+)\.ipynb", r"](notebooks/\1.md", markdown)
    return re.sub(r"<!-- pictures of (\w+) -->", pictures, markdown)
