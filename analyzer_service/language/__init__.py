"""From query text to measurements and public formulas. It sees only the public schema.

compiler    runs the three stages: parse, bind and split. Start here
parsing/    text to `syntax`
binding/    syntax to a logical query. It resolves names in a `scope`, and uses these packages:
  tables/   FROM: joins, subqueries and WITH
  rows/     conditions and functions of one row
  ranges/   the values and bounds that an expression can have
  groups/   the bins of GROUP BY and of BIN
  outputs/  formulas over the noisy result
measuring/  a logical query to measurements and formulas
"""
