"""These tests need Chromium and Node. `.ci/clients` installs both, and sets APEX_CHROMIUM."""

import os

collect_ignore_glob = [] if os.environ.get("APEX_CHROMIUM") else ["test_*.py"]
