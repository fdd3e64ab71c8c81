"""A hook for MkDocs, which brings in the pages that lie outside docs/."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
_PAGES = {"index.md": "README.md", "benchmarks.md": "benchmarks/README.md"}
_LINKS = {
    "../benchmarks/README.md": "benchmarks.md",
    "benchmarks/README.md": "benchmarks.md",
    "../docs/": "",
    "docs/": "",
}


def on_files(files: Files, config: Any) -> Files:
    pictures = {path.name: path for path in (ROOT / "benchmarks").glob("*.png")}
    for name, path in (_PAGES | pictures).items():
        files.append(File.generated(config, name, abs_src_path=str(ROOT / path)))
    return files


def on_page_markdown(markdown: str, **context: Any) -> str:
    for old, new in _LINKS.items():
        markdown = markdown.replace(f"]({old}", f"]({new}")
    return markdown
