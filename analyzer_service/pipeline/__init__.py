"""Takes a request through the stages: compile, price, plan, reserve, run and settle.

requests     a call of Ask, and its retries. Start here
preparation  text to a priced query, with a cache of recent ones
pricing      a logical query to its priced measurements
answerer     reserves, runs and settles one query
quotes       calls of Quote and Advise, which stop before reserving
assembly     connects all of these
"""
