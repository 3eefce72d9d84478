"""Takes a request through the stages: compile, price, choose, reserve, run and settle."""
