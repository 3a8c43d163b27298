"""Let a config name the user's own code."""

import os
import sys


def import_from_working_directory() -> None:
    """Let a `class_path` name a module there. The folder comes last, so that no file in it can hide a library."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
