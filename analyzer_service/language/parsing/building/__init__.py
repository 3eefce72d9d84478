"""Has sqlglot parse the tokens, and builds the syntax tree from sqlglot's tree.

No part of a query can be ignored, for two reasons. A node or an argument of sqlglot's is refused
unless it is listed in `nodes`. And each handler reads its node's tokens in order, so a token that
sqlglot dropped is left over, and is an error. That also gives every node its exact position.

builder      calls sqlglot, and passes each node to its handler
pieces       chooses the tokens that sqlglot parses at one time
nodes        the table of the nodes and arguments that are implemented. Start here
expressions  columns, constants, arithmetic and CASE
conditions   comparisons, the other tests, AND, OR and NOT
calls        calls, casts and windows
groupings    GROUP BY, with ROLLUP, CUBE and GROUPING SETS
selects      SELECT and its clauses
endings      HAVING's WITHIN, LIMIT and the accuracy clauses
bins         BIN queries
plain        the short cut for long runs of simple bins and values
"""
