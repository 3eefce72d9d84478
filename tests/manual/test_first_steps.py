"""A newcomer follows the README and then the tutorial, without cleaning up in between.

test_examples.py gives each page an empty folder and home, so it cannot see two pages clash.
"""

from contextlib import closing

from tests.manual.blocks import blocks
from tests.manual.reader import Reader


def test_the_tutorial_works_in_the_folder_and_home_that_the_readme_leaves(tmp_path):
    with closing(Reader(tmp_path)) as reader:
        for block in blocks("README.md") + blocks("docs/tutorial.md"):
            try:
                reader.follow(block)
            except Exception as error:
                error.add_note(f"In the example at {block.place}.")
                raise
