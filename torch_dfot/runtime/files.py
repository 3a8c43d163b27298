"""Unpack a file, and turn its bytes into text, for tables and programs alike. Messages call the file "it"."""

import io
import zipfile
from pathlib import PurePosixPath
from typing import IO

from torch_dfot.runtime.memory import require_memory

# A small file can unpack to any size, so unpacking stops at so many bytes.
MOST_UNPACKED_BYTES = 1 << 30
# Reading a text file takes up to so many times its size.
MEMORY_PER_BYTE = 10
# Among all its encodings, the library takes short files in cp1252 for cp1250 or Big5.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def decoded(content: bytes, encoding: str | None = None) -> tuple[str, str]:
    """Return a file's text, with the line breaks of Unix, and its encoding. Raise `UnicodeError` if it is no text."""
    import charset_normalizer

    if encoding is None:
        readings = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=1)
        if not readings:
            raise UnicodeError("it is not text in UTF-8, UTF-16, UTF-32 or cp1252")
        # The library ranks by likeness to prose, and so would garble the € and − in a table of numbers.
        encoding = min((own.encoding for own in readings), key=lambda name: (name != "utf_8", name != "cp1252"))
    # Python's csv module, writing to a file that Windows opened as text, ends its lines in two returns.
    text = content.decode(encoding).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Byte-order marks, zero-width spaces and the padding at the end of a file are invisible to whoever wrote it.
    return text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a\0"), encoding


def is_zip(content: bytes) -> bool:
    """Return whether these bytes start as a zip archive does. Workbooks and .npz files are such archives."""
    return content.startswith(b"PK\x03\x04")


def sizes_in_zip(content: bytes) -> dict[str, int]:
    """Return the size of each file in a zip archive, by its name. The hidden files that macOS adds do not count."""
    try:
        entries = zipfile.ZipFile(io.BytesIO(content)).infolist()
    except zipfile.BadZipFile:
        raise ValueError("it is a workbook or a zip archive that is damaged or cut off") from None
    files = [entry for entry in entries if not entry.is_dir()]
    return {file.filename: file.file_size for file in files if not PurePosixPath(file.filename).name.startswith(".")}


class Unpacker:
    """Unpacks one file, and keeps all that comes out of its layers within one limit."""

    def __init__(self) -> None:
        self._size = 0

    def decompressed(self, content: bytes) -> bytes:
        """Undo gzip, bzip2 or xz. Any other content is returned as it is, and is then the same object."""
        from xopen import xopen

        packed = io.BytesIO(content)
        stream = xopen(packed, "rb", threads=0)
        return content if stream is packed else self._read(stream)

    def member(self, content: bytes, name: str) -> bytes:
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive, archive.open(name) as stream:
                return self._read(stream)
        except (RuntimeError, zipfile.BadZipFile) as error:
            raise ValueError(f"its file {name} cannot be unpacked here; unpack it first ({error})") from None

    def _read(self, stream: IO[bytes]) -> bytes:
        # Seeking measures the stream and keeps none of it, so one that is too large takes no memory.
        try:
            self._size += stream.seek(MOST_UNPACKED_BYTES - self._size + 1)
        except Exception as error:  # Each decompressor has errors of its own.
            raise ValueError(f"it is packed, and is damaged or cut off ({error})") from None
        if self._size > MOST_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {MOST_UNPACKED_BYTES:,} bytes; unpack it first")
        require_memory(MEMORY_PER_BYTE * self._size, "unpacking and reading it", "use a smaller file")
        stream.seek(0)
        return stream.read()
