"""Write the reference, and draw the pictures of all pages or of those that are named, as in `analysis.md`."""

import contextlib
import subprocess
import sys
import tempfile

from PIL import Image

from docs.tools.pages import DOCS, PAGES, blocks_of, pictures_of, run_examples
from docs.tools.reference import reference


def _sweep(words: list[str]) -> str:
    done = subprocess.run(
        [sys.executable, "-m", "sweep", *words], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    print("$ sweep", *words, f"\n{done.stdout}", flush=True)
    done.check_returncode()
    return done.stdout


def _keep(name: str) -> None:
    """With a palette, which takes a third of the space."""
    Image.open(name).convert("RGB").quantize(256, dither=Image.Dither.NONE).save(DOCS / "images" / name, optimize=True)


def main() -> None:
    (DOCS / "reference.md").write_text(reference(), encoding="utf-8")
    for page in (page for page in PAGES if page.name in sys.argv or len(sys.argv) == 1):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            if page.name == "README.md":
                _sweep(["run", "policy-grid"])  # which `make demo` does
                _keep("policy-grid.png")
            elif blocks_of(page) and (pictures_of(page) or page.name in sys.argv):
                run_examples(page, _sweep)
                for name in pictures_of(page):
                    _keep(name)


if __name__ == "__main__":
    main()
