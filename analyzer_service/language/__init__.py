"""From query text to measurements and public formulas. It sees only the public schema.

compiler  runs the three stages. Start here
parsing/  text to `syntax`
binding/  syntax to a logical query. SQL functions are in `binding.functions`
split     a logical query to measurements and formulas, with the `grids` that they use
"""
