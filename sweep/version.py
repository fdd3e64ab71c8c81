"""The release, apart from the package's other names so that any room can import it."""

__version__ = "0.1.0"
