"""Converts query text to a syntax tree, and `Query` messages to query text.

grammar.lark    the grammar
parser          checks the text's size, parses it, and words the syntax errors. Start here
syntax_builder  builds the syntax tree for each rule of the grammar
printer         writes a `Query` message as text
"""
