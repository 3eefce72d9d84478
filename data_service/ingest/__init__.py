"""Loads an owner's files into tables, and drafts dataset files. No analyst's call reaches it.

Read `loader` first: it runs a load from start to end. It takes the files in `pieces`, for which
`formats` reads each file, `header` finds the columns and `rows` picks out the data. `cells`
converts the values, and `report` tells the owner what did not fit. `table_file` is the entry point
for the data service, and `drafting` for `apex draft`.

One rule shapes this code: if a file loads both with and without one person's rows, everyone else's
rows must be read the same in both cases. So an unclear file is refused, and not guessed at.
"""
