"""Splits query text into tokens, and decides what each one is to sqlglot.

sqlglot's own tokenizer is not used, because it reserves hundreds of words. Here a word is a keyword
only where no name could stand, so a column may be called order, end or spend.

tokens     the scanner, and the limits on a query's size
cursor     a position in the tokens, with the methods that read them
mistakes   the message for a token that is out of place, or for SQL that is left out on purpose
constants  reads numbers, dates, intervals and the names of types
lookahead  tells a keyword from a name of the same spelling
brackets   the stack of open brackets and clauses
operands   gives roles to the tokens where a value or a table must start
clauses    gives roles to aliases, commas and the words that start a clause
windows    gives roles to the words of OVER and WINDOW
roles      gives roles to operators, and runs the whole pass. Start here
"""
