"""Changes to a message that leave it decodable, found from its descriptor."""

import math
from contextlib import suppress

from google.protobuf.descriptor import FieldDescriptor as Field

_WHOLE = (0, 1, 2, 3, -1, 41, 2**16, 2**24, 2**31 - 1, 2**32 - 1, 2**62, 2**63 - 1, -(2**63))
_REAL = (0.0, -0.0, 0.5, 1.0, 1 - 1e-12, 5e-324, 1e-9, 1e15, 1e308, -1e308, math.inf, math.nan)
_TEXT = (
    *("", "age", "cost", "ward", "insured", "day", "seen", "note", "A", "'", '"', "\0", "é\n"),
    *("0", "0.000000000001", "0.001", "1", "1000000", "9" * 24, "-1", "NaN"),
    *("year", "week", "second", "isodow", "jaro", "smith_waterman", "cosine", "words", "3grams"),
    *("difference", "%", "%_%_%_%_%_%_%_%_%_%_x", "\\"),
    *("0001-01-01", "9999-12-31", "0001-01-01T00:00+23:59", "9999-12-31T23:59:59.999999"),
)


def mutate(message, draw):
    """Set, clear, repeat or remove one field, at any depth."""
    target = draw.choice(list(_within(message)))
    if not target.DESCRIPTOR.fields:
        return
    field = draw.choice(target.DESCRIPTOR.fields)
    held = getattr(target, field.name)
    with suppress(ValueError):  # a number that the field cannot hold
        if draw.random() < 0.1:
            target.ClearField(field.name)
        elif _is_map(field):  # our maps all have text keys and scalar values
            key = draw.choice(_TEXT)
            held[key] = _scalar(field.message_type.fields_by_name["value"], held[key], draw)
        elif field.is_repeated:
            _mutate_list(field, held, draw)
        elif field.message_type:
            held.SetInParent()
            mutate(held, draw)
        else:
            setattr(target, field.name, _scalar(field, held, draw))


def _is_map(field):
    return field.message_type and field.message_type.GetOptions().map_entry


def _within(message):
    yield message
    for field, value in message.ListFields():
        if field.message_type and not _is_map(field):
            for each in value if field.is_repeated else [value]:
                yield from _within(each)


def _mutate_list(field, items, draw):
    at = draw.randrange(len(items)) if items else None
    if items and draw.random() < 0.25:
        del items[at]
    elif field.message_type:
        added = items.add()
        if at is not None:
            added.CopyFrom(items[at])
        mutate(added, draw)
    elif items and draw.random() < 0.6:
        items[at] = _scalar(field, items[at], draw)
    else:
        items.append(_scalar(field, items[-1] if items else 0, draw))


def _scalar(field, old, draw):
    if field.type == Field.TYPE_STRING:
        return draw.choice(_TEXT)
    if field.type == Field.TYPE_BYTES:
        return draw.randbytes(draw.randrange(40))
    if field.type == Field.TYPE_BOOL:
        return not old
    extremes = _REAL if field.type in (Field.TYPE_DOUBLE, Field.TYPE_FLOAT) else _WHOLE
    return draw.choice((draw.choice(extremes), old + 1, old - 1, old * 2))
