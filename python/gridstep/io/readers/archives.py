"""The XML files in a folder or zip archive, within the size limits. No member's name becomes a path."""

import io
import zipfile
from collections.abc import Iterator
from pathlib import Path

from gridstep.errors import InputError
from gridstep.io.readers.files import check_file, check_size
from gridstep.io.tables.entities import NO_DOCTYPE, has_doctype

XML_SUFFIXES = (".xml", ".rdf")
MAX_MEMBERS = 10_000
MAX_NESTING = 3


def is_xml_or_zip(name: str) -> bool:
    """macOS puts a hidden file of the same suffix beside each one."""
    return name.lower().endswith((*XML_SUFFIXES, ".zip")) and not name.rpartition("/")[2].startswith(".")


class XmlFiles:
    """Iterates over names and contents. The limits count all files together, nested archives included."""

    def __init__(self, path: Path) -> None:
        self._path, self._bytes, self._members = path, 0, 0

    def __iter__(self) -> Iterator[tuple[str, bytes]]:
        for file in sorted(self._path.iterdir()) if self._path.is_dir() else [self._path]:
            if file == self._path or (is_xml_or_zip(file.name) and not file.is_dir()):
                check_file(file)
                self._count(file.stat().st_size, 1)
                yield from self._unpacked(file.name, file.read_bytes(), 1)

    def _count(self, size_bytes: int, members: int) -> None:
        self._bytes += size_bytes
        self._members += members
        check_size(self._bytes, "the model, unpacked,")
        if self._members > MAX_MEMBERS:
            raise InputError(f"there are more files than the limit of {MAX_MEMBERS:,}")

    def _unpacked(self, name: str, data: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        if not name.lower().endswith(".zip"):
            if has_doctype(io.BytesIO(data)):
                raise InputError(f"{name} {NO_DOCTYPE}")
            yield name, data
            return
        if depth > MAX_NESTING:
            raise InputError(f"archives are nested deeper than the limit of {MAX_NESTING}")
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                members = [member for member in archive.infolist() if is_xml_or_zip(member.filename)]
                self._count(sum(member.file_size for member in members), len(archive.infolist()))
                for member in members:
                    if member.flag_bits & 1:
                        raise InputError(f"{name} is protected by a password")
                    # Only for these does zipfile stop unpacking at the size that is asked for.
                    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                        raise InputError(f"{name} is not compressed with deflate, the usual method")
                    with archive.open(member) as stream:
                        content = stream.read(member.file_size)
                    yield from self._unpacked(member.filename, content, depth + 1)
        except zipfile.BadZipFile:
            raise InputError(f"{name} is not a zip archive, or it is damaged") from None
