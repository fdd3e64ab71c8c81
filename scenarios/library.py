"""Finding a model or scenario: by path, or by the name of a built-in file."""

import os
import tomllib
from pathlib import Path

from scenarios.errors import SweepError, nearest, quote

BUILTIN = Path(__file__).parent / "builtin"


def builtin(kind: str) -> dict[str, Path]:
    """The built-in `models` or `scenarios`, by name."""
    return dict(sorted((path.stem, path) for path in (BUILTIN / kind).glob("*.toml")))


def templates() -> dict[str, tuple[Path, Path]]:
    """A scenario and its model to start from. A built-in goes by its name, the first word of that, or its model's."""
    found = {"basic": (BUILTIN / "templates/scenario.toml", BUILTIN / "templates/model.toml")}
    found["regions"] = BUILTIN / "templates/regions/scenario.toml", BUILTIN / "templates/regions/model.toml"
    for name, path in builtin("scenarios").items():
        model = tomllib.loads(path.read_text(encoding="utf-8"))["model"]
        found[name] = path, builtin("models")[model]
        for other in (name.partition("-")[0], model):
            found.setdefault(other, found[name])
    return found


def locate(reference: str | os.PathLike[str], kinds: tuple[str, ...], folder: Path = Path()) -> Path:
    """The file meant by `reference`. A built-in's name always means the built-in; `./name` means a file."""
    known = {name: path for kind in kinds for name, path in builtin(kind).items()}
    text = os.fspath(reference).strip()
    if isinstance(reference, str) and text in known:
        return known[text]
    for spelling in (text, text.replace("\\", "/"), f"{text}.toml"):
        path = folder / os.path.expanduser(spelling.replace("\0", ""))
        if os.path.isfile(path):
            return path
    if text.endswith((".toml", ".xml", ".sbml")) or "/" in text:
        raise SweepError(f"there is no file {quote(str(folder / text), 300)}. Check the path.")
    raise SweepError(f"{quote(text)} is neither a file nor a built-in. {nearest(text, known)}")


def shown(path: Path) -> str:
    """How messages name a file: a built-in by its name, any other by its path."""
    return path.stem if path.is_relative_to(BUILTIN) else str(path)


def locate_table(reference: str | os.PathLike[str], folder: Path) -> Path:
    """A table beside the scenario or, failing that, a shipped one of that name."""
    text = os.fspath(reference).replace("\0", "")
    paths = [folder / os.path.expanduser(spelling) for spelling in (text, text.replace("\\", "/"))]
    shipped = [path for path in (BUILTIN / "data").glob("*.csv") if path.name == text]
    return next((path for path in (*paths, *shipped) if os.path.exists(path)), paths[0])
