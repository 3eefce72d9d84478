"""A peer stays running, so that its turns can alternate with ours."""

import sys


def answer_each_line(question):
    """Prints how many bins came back."""
    for _ in sys.stdin:
        print(len(question()), flush=True)
