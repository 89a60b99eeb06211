"""Writing a file whole, or not at all."""

import tempfile
from collections.abc import Iterable
from pathlib import Path

from ivrs.errors import Refusal


def save(path: Path, chunks: Iterable[bytes]) -> None:
    """Only its owner can read the new file, since it may name arms or patients."""
    try:
        if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
            with path.open("wb") as stream:
                stream.writelines(chunks)
            return
        target = path.resolve()
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".ivrs-") as folder:
            draft = Path(folder) / target.name
            draft.touch(mode=0o600)
            with draft.open("wb") as file:
                file.writelines(chunks)
            draft.replace(target)
    except OSError as error:
        raise Refusal(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
