"""An MkDocs hook that brings files from outside docs/ into the site.

The pages link to each other, and to the README and the workflows, by their paths in the repository,
so that they can be read there too. This hook copies what they link to and corrects those links.
"""

import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

DOCS = Path(__file__).resolve().parents[1]
ROOT = DOCS.parent
OUTER_PAGES = {"index.md": ROOT / "README.md", "contributing.md": ROOT / "CONTRIBUTING.md"}
LINKED_PATH = re.compile(r"(?<=\]\()[^)#:]+(?=[)#])")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README, the guide for contributors, and the other files that pages link to."""
    for name, path in OUTER_PAGES.items():
        files.append(File.generated(config, name, abs_src_path=str(path)))
    for page in files.documentation_pages():
        for link in LINKED_PATH.findall(page.content_string):
            path = _linked_file(page, link)
            name = _name_in_site(path)
            if path.is_file() and files.get_file_from_path(name) is None:
                files.append(
                    File.generated(
                        config, name, abs_src_path=str(path), inclusion=InclusionLevel.NOT_IN_NAV
                    )
                )
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Point each link at the place that its file has in the site."""
    return LINKED_PATH.sub(lambda link: _name_in_site(_linked_file(page.file, link[0])), markdown)


def _linked_file(page: File, link: str) -> Path:
    folder = ROOT if page.src_uri in OUTER_PAGES else DOCS
    return (folder / link).resolve()


def _name_in_site(path: Path) -> str:
    for name, outer_page in OUTER_PAGES.items():
        if path == outer_page:
            return name
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    # Browsers show a text file, whereas they would download a .toml or a .py file.
    return f"files/{path.relative_to(ROOT).as_posix().lstrip('.')}.txt"
