"""How large a file may be. Each limit is far above a real trial's needs."""

from pathlib import Path

from ivrs.errors import Refusal

MAX_BYTES = 50_000_000
MAX_UNPACKED_BYTES = 300_000_000
MAX_ROWS = 500_000
MAX_SHEET_ROWS = 1_048_576  # Excel's own limit, empty rows included
MAX_COLUMNS = 16_384  # likewise
HEADER_WITHIN = 30  # filled rows
MAX_CELLS = 20_000_000


def too_large(limit: str) -> Refusal:
    return Refusal(f"The file has more than {limit}. Split it, or remove what is not needed.")


def too_many_rows() -> Refusal:
    return too_large(f"{MAX_ROWS:,} rows")


def check_size(data: bytes) -> None:
    if len(data) > MAX_BYTES:
        raise too_large(f"{MAX_BYTES // 1_000_000} MB")


def read_file(path: Path | str) -> bytes:
    """A file's bytes, without ever holding more than the limit."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise Refusal(f"Cannot read {path}: {error.strerror}. Check the file's name.") from None
    check_size(data)
    return data
