"""The backup file. Format 1 must stay readable for as long as a trial's records are kept.

    ivrs backup 1, a line feed
    a JSON header, a line feed, the header's SHA-256 in hex, a line feed
    frames: a 4-byte length, a 12-byte nonce, and AES-256-GCM of zlib-compressed JSON

Each frame is authenticated with the header and its own position, and the last holds null, so none
can be changed, moved or cut off unnoticed.
"""

import hashlib
import json
import os
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from itertools import chain, count
from typing import Any, BinaryIO

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from ivrs.errors import Refusal
from ivrs.store.keys import Keys

_MAGIC, _FORMAT = b"ivrs backup ", b"1\n"
_NONCE = 12
_LONGEST_FRAME = 2**30


@dataclass(frozen=True)
class Header:
    revision: str
    made_at: str
    key_fingerprint: str

    def encoded(self) -> bytes:
        line = json.dumps(asdict(self)).encode() + b"\n"
        return line + hashlib.sha256(line).hexdigest().encode() + b"\n"


class Damaged(Refusal):
    def __init__(self) -> None:
        super().__init__("This backup is damaged or incomplete. Use another copy, or an older one.")


def write(file: BinaryIO, keys: Keys, header: Header, frames: Iterable[object]) -> None:
    cipher, start = AESGCM(keys.derive("backup")), header.encoded()
    file.write(_MAGIC + _FORMAT + start)
    for position, frame in enumerate(chain(frames, [None])):
        nonce, packed = os.urandom(_NONCE), zlib.compress(json.dumps(frame).encode())
        sealed = nonce + cipher.encrypt(nonce, packed, start + position.to_bytes(8))
        file.write(len(sealed).to_bytes(4) + sealed)


def read(file: BinaryIO, keys: Keys) -> tuple[Header, Iterator[Any]]:
    """The frames raise Damaged as they come, so act on them in a transaction."""
    if file.read(len(_MAGIC)) != _MAGIC:
        raise Refusal("This is not a file that `ivrs backup` made. Check its name.")
    if file.readline(10) != _FORMAT:
        raise Refusal("This backup is damaged, or a newer ivrs-gateway made it. Upgrade this one.")
    line, checksum = file.readline(1000), file.readline(100)
    try:
        header = Header(**json.loads(line))
    except (ValueError, TypeError):
        raise Damaged from None
    if header.encoded() != line + checksum:
        raise Damaged
    if header.key_fingerprint != keys.fingerprint:
        raise Refusal(
            "This backup was made with another secret key. Set IVRS_SECRET_KEY to the original, "
            "or put back the original secret.key. Nothing has been changed."
        )
    return header, _frames(file, AESGCM(keys.derive("backup")), line + checksum)


def _frames(file: BinaryIO, cipher: AESGCM, start: bytes) -> Iterator[Any]:
    for position in count():
        length = int.from_bytes(file.read(4))
        if length > _LONGEST_FRAME or len(sealed := file.read(length)) != length:
            raise Damaged
        try:
            packed = cipher.decrypt(sealed[:_NONCE], sealed[_NONCE:], start + position.to_bytes(8))
        except (InvalidTag, ValueError):
            raise Damaged from None
        if (frame := json.loads(zlib.decompress(packed))) is None:
            break
        yield frame
    if file.read(1):
        raise Damaged
