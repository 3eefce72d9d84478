"""Stored rows and intervals read back exactly, and a repeat of them takes little room."""

import random
from contextlib import closing

from hypothesis import given
from hypothesis import strategies as st

from analyzer_service.ledger.storage import pieces
from analyzer_service.ledger.storage.packed_answers import pack, unpack
from tests.apexdp.answers import message
from tests.compiling import schema
from tests.inline import Inline

_INTEGERS = st.integers(-3, 3) | st.sampled_from([-(2**63), 2**63 - 1, 2**62])
_FLOATS = st.floats() | st.sampled_from([0.0, -0.0, 0.1, 0.3, 1.0, 2.0])
_VALUES = st.one_of(_INTEGERS, _FLOATS, st.none(), st.booleans(), st.text('01%b"\\\0é', max_size=5))
_CELLS = st.one_of(_VALUES, *(st.tuples(x, x, x) for x in (_INTEGERS, _FLOATS, _VALUES)))


@given(st.lists(st.lists(_CELLS, max_size=4), max_size=5), st.booleans())
def test_any_rows_read_back_byte_for_byte(rows, with_bins):
    bins = [{"label": "x = 1", "value": 2}] * with_bins
    answer = message(["a"], rows, bins=bins, notes=["long " * pieces.LONG])
    original = answer.SerializeToString()
    assert unpack(pack(answer)).SerializeToString() == original == answer.SerializeToString()


def counts(error, first=0, label="x = {}"):
    draw = random.Random(0).randint
    noisy = [draw(-300, 300) + (at % 3 == 0) * draw(9000, 99_000) for at in range(4000)]
    return [[label.format(at), (x, max(x - error, 0), x + error)] for at, x in enumerate(noisy)][
        first:
    ]


def sums(error):
    return [[label, (x / 100, x / 100 - error, x / 100 + error)] for label, (x, *_) in counts(0)]


def test_a_repeat_adds_a_small_share(tmp_path):
    def stored(rows):
        """The bytes that these rows add."""
        packed, query = (
            pack(message(["bin", "n"], rows)),
            "SELECT total(length(content)) FROM pieces",
        )
        assert len(packed.head) < 100
        with inline.ledger.writing() as db:
            (before,) = db.execute(query).fetchone()
            pieces.store(db, "t", packed.parts)
            return db.execute(query).fetchone()[0] - before

    inline = Inline(tmp_path / "ledger")
    inline.publish(schema(x="integer"))
    with closing(inline.ledger):
        once = stored(counts(1000))
        assert stored(counts(1000)) == 0
        assert stored(counts(1001)) < 0.2 * once
        assert stored(counts(1000, label="{} = X")) < 0.05 * once
        assert stored(counts(1000, first=1)) < 0.3 * once
        once = stored(sums(1000.0))
        assert stored(sums(1000.1)) < 0.3 * once
