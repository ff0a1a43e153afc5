"""A store as an fsspec file system: `fountain://KEY::STORE`."""

try:
    from fountainstore.filesystem.system import FountainFileSystem
except ModuleNotFoundError as error:
    if error.name == "fsspec":
        error.msg = "the file system needs an extra: pip install 'fountainstore[fsspec]'"
    raise

__all__ = ["FountainFileSystem"]
