"""Bytes to text: byte-order marks, UTF-16 and UTF-32, legacy code pages and line ends."""

import codecs
from collections.abc import Iterable, Iterator
from itertools import chain

from bayesfit.errors import InputError

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_ZERO_BYTES = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
_LONGEST_LINE = 1 << 26


def decode_text(data: bytes, name: str, encoding: str | None = None) -> str:
    r"""The text of the file called `name`, with "\n" for line ends.

    A byte-order mark settles the encoding. Otherwise it is `encoding`, or else UTF-16 or UTF-32 where the
    zero bytes show it, UTF-8 where that is valid, and Windows-1252 where it is not.

    >>> decode_text("µ = 1\r\n".encode("utf-16"), "analysis.toml")
    'µ = 1\n'
    """
    return b"".join(Decoder(name, encoding).blocks([data])).decode()


def codec_name(encoding: str) -> str:
    """Python's own name for a text encoding."""
    try:
        "a".encode(encoding)
        return codecs.lookup(encoding).name
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"{encoding!r} is not a text encoding. Examples are 'utf-8', 'utf-16', 'cp1252' and 'shift_jis'."
        ) from None


class Decoder:
    """Turns the bytes of one file into UTF-8. Afterwards `guessed` says whether a code page was assumed."""

    def __init__(self, name: str, encoding: str | None) -> None:
        self._name = name
        self._encoding = None if encoding is None else codec_name(encoding)
        self.guessed = False

    def blocks(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        r"""Blocks of whole lines that end in "\n". Only the file's last line can lack one."""
        pieces = iter(pieces)
        head = next(pieces, b"")
        mark, codec = next((pair for pair in _MARKS if head.startswith(pair[0])), (b"", None))
        codec = codec or self._encoding or _wide_codec(head)
        pieces = chain([head[len(mark) :]], pieces)
        if codec is not None:
            pieces = self._transcoded(pieces, codec)
        for block in self._whole_lines(pieces):
            if b"\0" in block:
                raise InputError(
                    f"{self._name} holds zero bytes: it is damaged, or is not text. Copy or export it again."
                )
            yield block if block.isascii() else self._as_utf8(block)

    def _transcoded(self, pieces: Iterable[bytes], codec: str) -> Iterator[bytes]:
        try:
            for text in codecs.iterdecode(pieces, codec):
                yield text.encode()
        except UnicodeError as error:
            raise InputError(
                f"{self._name} is not valid {codec} ({getattr(error, 'reason', error)}): it is cut off, or "
                "has another encoding. Save it as UTF-8."
            ) from None

    def _whole_lines(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        rest = b""
        for piece in pieces:
            piece = rest + piece
            # A carriage return at the very end may be half of a line end.
            end = (piece.rfind(b"\n") + 1) or (piece.rfind(b"\r", 0, len(piece.rstrip(b"\r"))) + 1)
            rest = piece[end:]
            if len(rest) > _LONGEST_LINE:
                raise InputError(f"{self._name} has a line of over 64 MB. A table has one row on each line.")
            if end:
                yield _unix_lines(piece[:end])
        # DOS programs end a file with Ctrl-Z.
        if rest := rest.removesuffix(b"\x1a"):
            yield _unix_lines(rest)

    def _as_utf8(self, block: bytes) -> bytes:
        try:
            block.decode()
        except UnicodeDecodeError:
            self.guessed = True
            return block.decode("cp1252", errors="replace").encode()
        # A file that was saved twice, or joined from several, has further marks at the start of lines.
        return block.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")


def _unix_lines(block: bytes) -> bytes:
    if b"\r" not in block:
        return block
    # Python's csv module writes "\r\r\n" on Windows when a file is opened carelessly.
    return block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _wide_codec(head: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, known by where ASCII characters leave zero bytes."""
    lanes = [head[offset:4096:4] for offset in range(4)]
    zero = tuple(2 * lane.count(0) > len(lane) for lane in lanes)
    return next((codec for pattern, codec in _ZERO_BYTES.items() if pattern == zero), None)
