"""Checks that the tables a PostgreSQL transaction reads were not redefined after its snapshot.

A transaction reads rows as of its snapshot, but it uses the current names, columns, views,
partitions and data files. So a table that was truncated, rewritten or swapped after the snapshot
looks empty or half loaded. Locking the table first would prevent that, but LOCK TABLE is refused to
a role that has only column grants, and every other statement takes its snapshot before its locks.

This check therefore runs after the locks are taken. Each such change adds, replaces or deletes rows
of the system catalog. The snapshot lacks an added row. It still shows a replaced or deleted row,
with the id of the transaction that changed it in `xmax`.

A relation (a table or a view) that has passed needs no second check, because its lock blocks those
changes. But the check is repeated after each scan, which can reach further relations: a partition
that was just attached, a table of the same name in a renamed schema, or a table that a function
reads.
"""

from typing import Any

import psycopg

# Each table or view that this transaction has locked, and whether it is newer than the snapshot.
# Objects that are built in have ids below 16384.
_LOCKED = """
    SELECT relation, class.oid IS NULL OR EXISTS (
        SELECT FROM (
            SELECT class.xmax
            UNION ALL SELECT xmax FROM pg_catalog.pg_namespace WHERE oid = class.relnamespace
            UNION ALL SELECT xmax FROM pg_catalog.pg_attribute WHERE attrelid = relation
            UNION ALL SELECT xmax FROM pg_catalog.pg_rewrite WHERE ev_class = relation
            UNION ALL SELECT xmax FROM pg_catalog.pg_inherits WHERE inhparent = relation
            UNION ALL SELECT xmax FROM pg_catalog.pg_policy WHERE polrelid = relation
        ) AS versions (ended_by),
        -- xmax is the low 32 bits of an id. An id that the snapshot misses is at least `oldest`.
        LATERAL (SELECT (ended_by::text::bigint - oldest) & 4294967295) AS distance (ahead)
        WHERE CASE WHEN ended_by::text <> '0' AND ahead < 2147483648
            THEN pg_xact_status((oldest + ahead)::text::xid8) = 'committed' END
    )
    FROM pg_catalog.pg_locks LEFT JOIN pg_catalog.pg_class AS class ON class.oid = relation,
        (SELECT pg_snapshot_xmin(pg_current_snapshot())::text::bigint) AS snapshot (oldest)
    WHERE CASE
        WHEN pid = pg_backend_pid() AND locktype = 'relation' AND relation >= 16384
            AND relation <> ALL (%s::oid[])
        THEN (pg_identify_object('pg_catalog.pg_class'::regclass, relation, 0)).type
            IN ('table', 'view', 'materialized view', 'foreign table')
    END
"""


class SnapshotCheck:
    """Runs the check for one transaction, and remembers which relations have passed."""

    def __init__(self, connection: psycopg.Connection[Any]) -> None:
        self._connection = connection
        self._passed: list[int] = []

    def is_valid(self) -> bool:
        """Whether every relation locked since the last check is unchanged since the snapshot."""
        locked = self._connection.execute(_LOCKED, [self._passed]).fetchall()
        if any(is_newer for _, is_newer in locked):
            return False
        self._passed += [relation for relation, _ in locked]
        return True
