"""Long texts and answers, stored so that a repeat refers to what is there already.

Content is cut into pieces of a few kilobytes, and each different piece is stored once for a
dataset. The cuts depend on the bytes around them and not on their offsets, so two texts that
differ in one place share every piece but those near it.
"""

import hashlib
import json
import zlib
from collections.abc import Iterator, Sequence

import numpy as np

from analyzer_service.ledger.storage.store import Db

LONG = 1024  # bytes. Anything shorter is better kept in its entry.

_LEAST, _MOST = 1024, 6144  # bytes of a piece
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def store(db: Db, dataset: str, parts: Sequence[bytes]) -> int:
    """Store some byte strings, and return the id of the piece that lists their pieces."""
    ids = [[_stored(db, dataset, piece) for piece in _cut(part)] for part in parts]
    return _stored(db, dataset, json.dumps(ids).encode())


def read(db: Db, listing: int) -> list[bytes]:
    return [b"".join(_piece(db, each) for each in ids) for ids in json.loads(_piece(db, listing))]


def _cut(content: bytes) -> Iterator[bytes]:
    """Each piece ends where the hash of the next eight bytes is least, as late as possible."""
    start = 0
    while len(content) - start > _MOST:
        last = start + _MOST - 8
        backwards = np.ndarray(_MOST - _LEAST, "<u8", content, offset=last, strides=(-1,))
        end = last - int(np.argmin(backwards * _MIXER))
        yield content[start:end]
        start = end
    yield content[start:]


def _stored(db: Db, dataset: str, piece: bytes) -> int:
    key = dataset, hashlib.sha256(piece).digest()
    row = db.execute("SELECT id FROM pieces WHERE dataset = ? AND hash = ?", key).fetchone()
    if row is None:
        insert = "INSERT INTO pieces VALUES (NULL, ?, ?, ?)"
        return db.execute(insert, [*key, zlib.compress(piece, 3)]).lastrowid or 0
    return int(row[0])


def _piece(db: Db, number: int) -> bytes:
    ((packed,),) = db.execute("SELECT content FROM pieces WHERE id = ?", [number])
    return zlib.decompress(packed)
