"""MkDocs hooks that make a site of pages which are written to be read in the repository.

The README and the contributors' page join the site, the files that pages link to outside `docs/`
are copied into it, and LaTeX becomes MathML, which browsers render with no script.
"""

import html
import posixpath
import re
from pathlib import Path

from math_core import LatexError, LatexToMathML
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
OUTER_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
LINK = re.compile(r"(?<=\]\()[\w./-]+(?=[#)])")  # a relative target, without its anchor
MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def site_path(path: str) -> str:
    """Where a file of the repository lies in the site."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return OUTER_PAGES.get(path, f"repository/{path}")


def repository_path(page: File) -> str:
    outer = {inside: outside for outside, inside in OUTER_PAGES.items()}
    return outer.get(page.src_uri, f"docs/{page.src_uri}")


def linked_file(page: File, link: str) -> str | None:
    """The file of the repository that a link leads to. MkDocs reports a link that leads to none."""
    path = posixpath.normpath(posixpath.join(posixpath.dirname(repository_path(page)), link))
    return path if (ROOT / path).is_file() else None


def on_files(files: Files, config: MkDocsConfig) -> Files:
    def add(path: str) -> None:
        if files.get_file_from_path(site_path(path)) is None:
            files.append(File.generated(config, site_path(path), abs_src_path=str(ROOT / path)))

    for path in OUTER_PAGES:
        add(path)
    for page in files.documentation_pages():
        for link in LINK.findall(page.content_string):
            if path := linked_file(page, link):
                add(path)
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    def within_site(link: re.Match[str]) -> str:
        path = linked_file(page.file, link[0])
        folder = posixpath.dirname(page.file.src_uri)
        return link[0] if path is None else posixpath.relpath(site_path(path), folder or ".")

    return LINK.sub(within_site, markdown)


def on_page_content(content: str, page: Page, **_: object) -> str:
    converter = LatexToMathML()

    def as_mathml(found: re.Match[str]) -> str:
        tag, latex = found[1], html.unescape(found[2])
        try:
            mathml = converter.convert_with_local_state(latex, displaystyle=tag == "div")
        except LatexError as error:
            raise PluginError(f"{repository_path(page.file)} has bad LaTeX:\n{error}") from error
        return f'<{tag} class="equation">{mathml}</{tag}>'

    return MATH.sub(as_mathml, content)
