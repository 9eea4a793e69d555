"""The container: a zip of one JSON document and its .npy arrays, with a format version."""

import io
import json
import os
import shutil
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

import numpy as np

from sparseglmm import __version__
from sparseglmm._types import Array
from sparseglmm.errors import FileError, ModelError, SparseGLMMError
from sparseglmm.saving.values import Record, decode, encode

#: Raise it whenever an earlier release would misread a file, and add the step to `MIGRATIONS`.
FORMAT_VERSION = 1
#: For each earlier version, the function that turns its document into that of the next.
MIGRATIONS: dict[int, Callable[[Record], Record]] = {}

_FORMAT, _HEADER, _DOCUMENT = "sparseglmm", "format.json", "result.json"


def as_path(path: Any) -> Path:
    """The user's argument as a path."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"path must be the name of a file, not a {type(path).__name__}.")
    return Path(path).expanduser()


def write(document: Record, path: Path) -> None:
    """Write the whole file or nothing."""
    arrays: dict[str, Array] = {}

    def store(array: Array) -> str:
        arrays[name := f"arrays/{len(arrays)}.npy"] = array
        return name

    header = {"format": _FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
    text = json.dumps(encode(document, store), allow_nan=False)
    with _replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        # Members carry no date, so that one fit always gives the same bytes.
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header))
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), text, zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            buffer = io.BytesIO()
            np.save(buffer, array, allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(name), buffer.getvalue(), zipfile.ZIP_DEFLATED, 1)


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    """A new file, which takes the place of `path` once it is complete."""
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to '{path}': its folder does not exist.")
    if target.exists() and not target.is_file():
        raise FileError(f"Cannot save to '{path}': it is a folder or a device, and not a file.")
    temporary = target.with_name(f".sparseglmm-{uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as stream:
            with suppress(OSError):  # there is no earlier file, or its disk knows no permissions
                shutil.copymode(target, temporary)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report whatever the contents of a file make fail as damage to that file."""
    try:
        yield
    except SparseGLMMError:
        raise
    except Exception as error:
        raise FileError(
            f"'{path}' is damaged, and cannot be loaded ({type(error).__name__}: {error})."
        ) from error


def read(path: Path) -> Record:
    """The document of a file, brought up to the present format."""
    with open(path, "rb") as stream, reading(path):
        foreign = FileError(f"'{path}' is not a file that sparseglmm's save() wrote.")
        if stream.read(2) != b"PK":
            raise foreign
        with zipfile.ZipFile(stream) as archive:
            if _HEADER not in archive.namelist():
                raise foreign
            header = json.loads(archive.read(_HEADER))
            if header["format"] != _FORMAT:
                raise foreign
            if (version := header["format_version"]) > FORMAT_VERSION:
                raise FileError(
                    f"'{path}' has format version {version}, from sparseglmm "
                    f"{header.get('written_by')}. This is sparseglmm {__version__}, which reads "
                    f"versions up to {FORMAT_VERSION}. Upgrade it to load the file."
                )

            def fetch(name: str) -> Array:
                return np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)

            document = json.loads(archive.read(_DOCUMENT), object_hook=lambda o: decode(o, fetch))
        for step in range(version, FORMAT_VERSION):
            document = MIGRATIONS[step](document)
        return document


def known(what: str, name: Any, table: Any) -> Any:
    """A name from a file, if it is in one of our tables."""
    if name not in table:
        raise FileError(
            f"The file holds the {what} {name!r}, which sparseglmm {__version__} does not have. "
            "It is damaged, or comes from a later release."
        )
    return name
