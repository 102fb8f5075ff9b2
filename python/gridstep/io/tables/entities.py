"""Keep XML entities from every parser. Only a document type can declare one, and no format here needs it."""

import zipfile
from typing import IO
from xml.parsers import expat

NO_DOCTYPE = "has a DOCTYPE, which is refused since it can declare XML entities"


class _PrologRead(Exception):
    pass


def has_doctype(stream: IO[bytes]) -> bool:
    """Reads no further than the first element or the document type's name. What is not XML has none."""
    parser, found = expat.ParserCreate(), []

    def stop(is_doctype: bool) -> None:
        found.append(is_doctype)
        raise _PrologRead

    parser.StartDoctypeDeclHandler = lambda *_: stop(True)
    parser.StartElementHandler = lambda *_: stop(False)
    try:
        while block := stream.read(2**20):
            parser.Parse(block)
    except (_PrologRead, expat.ExpatError):
        pass
    return any(found)


def member_with_doctype(archive: zipfile.ZipFile) -> str | None:
    for member in archive.infolist():
        with archive.open(member) as stream:
            if has_doctype(stream):
                return member.filename
    return None
