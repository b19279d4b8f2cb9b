"""Reading a text file as chunks of lines."""

import io
import math
import re
from collections.abc import Iterator
from typing import IO, Any

from bacc._files.libraries import check_unpacked, damage_named
from bacc._files.source import reopened, size_of, unzipped
from bacc_common.errors import InputError

_MOST_CHAOS = 0.5  # charset_normalizer's own 0.2 refuses Western text that has many symbols
_SAMPLE_BYTES, _SEARCHED_BYTES = 2048, 2**28
_CHUNK = 2**20  # characters
_CONTROL = re.compile("[\x01-\x08\x0e-\x19]")
_NOT_TEXT = "it is neither text, a workbook, nor a Parquet, .npy, .npz or .safetensors file"


class TextFile:
    """A file of text, which may be gzipped. No line may have more than `limit` characters."""

    def __init__(self, file: IO[bytes], encoding: str | None, limit: int) -> None:
        self._file, self._limit = file, limit
        self._encoding = encoding or _encoding_of(_sample_of(unzipped(reopened(file))))
        self.progress = 0.0
        """The fraction of the file that the latest chunk has reached."""
        self.sample = next(self.chunks(), [])
        """The file's first lines, from which its format is detected."""
        # Fixed-width exports leave a NUL after some texts, but no other control characters.
        sample = "".join(self.sample)
        if "\0" in sample and (_CONTROL.search(sample) or sample.count("\0") > len(sample) / 2):
            raise InputError(_NOT_TEXT)

    def chunks(self, size: int = _CHUNK) -> Iterator[list[str]]:
        """Start a pass over the lines with their endings, about `size` characters at a time."""
        packed = reopened(self._file)
        try:
            text = io.TextIOWrapper(unzipped(packed), self._encoding, newline="")
        except LookupError:
            raise InputError(f"unknown encoding {self._encoding!r}") from None
        while True:
            with damage_named():
                try:
                    lines = text.read(size)
                    lines += (rest := text.readline(self._limit + 1))
                except UnicodeDecodeError as error:
                    near = error.object[max(error.start - 32, 0) : error.end + 8]
                    raise InputError(
                        f"{near.decode(self._encoding, 'replace')!r} is not {self._encoding}; "
                        "name the file's encoding with --encoding, or save it as UTF-8"
                    ) from None
            check_unpacked(len(rest), self._limit)
            if "\ufeff" in lines:  # files that were joined have a byte-order mark each
                lines = re.sub('(?<![^\r\n])("?)\ufeff+', r"\1", lines)
            if not (lines := lines.rstrip("\x1a")):  # with which DOS ends a file
                return
            self.progress = packed.tell() / size_of(self._file)
            yield io.StringIO(lines, newline="").readlines()


@damage_named()
def _sample_of(data: Any) -> bytes:
    """Read the bytes around the place where a file first leaves ASCII."""
    piece = data.read(_CHUNK)
    while piece.isascii() and data.peek(1) and data.tell() < _SEARCHED_BYTES:
        piece = data.read(_CHUNK)
    found = None if piece.isascii() else re.search(rb"[\x80-\xff]", piece)
    start = max(found.start() - 16, 0) // 4 * 4 if found else 0
    sample = (piece + data.read(_SAMPLE_BYTES))[start : start + _SAMPLE_BYTES]
    is_cut = len(sample) == _SAMPLE_BYTES and 0 not in sample  # perhaps within a character
    return re.sub(rb"[\xc2-\xf4][\x80-\xbf]{0,2}\Z", b"", sample) if is_cut else bytes(sample)


def _encoding_of(sample: bytes) -> str:
    """Choose among the encodings in which charset_normalizer can read a sample.

    Its own first choice would garble some valid UTF-8 that has emoji. Cyrillic is a candidate only
    so that more of the text in other code pages is refused.
    """
    import charset_normalizer  # late, as it would slow down the start of every command

    is_wide = sample.count(0) > len(sample) / 8
    candidates = ["utf_8", "utf_16", "utf_32", "cp1252", "cp1251"]
    candidates += ["utf_16_le", "utf_16_be"] if is_wide else []
    matches = charset_normalizer.from_bytes(
        sample, cp_isolation=candidates, threshold=math.inf, preemptive_behaviour=False
    )
    chaos = {name: match.chaos for match in matches for name in match.could_be_from_charset}
    if "utf_8" in chaos and not is_wide:
        return "utf_8"
    best = min(chaos, key=lambda name: chaos[name] + (name == "cp1251") / 100, default="cp1251")
    if best == "cp1251" or chaos[best] > _MOST_CHAOS:
        unknown = "its encoding is not Unicode or Western European; name it with --encoding"
        raise InputError(_NOT_TEXT if 0 in sample else unknown)
    return best
