"""`apex web`: a console in the browser, which is a client of the analyzer like any other."""
