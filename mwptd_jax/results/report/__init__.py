"""A fit or a study as one self-contained web page that anyone can read."""

from .document import page, write_page
from .rules import StudyRecord
from .sections import Contents

__all__ = ["Contents", "StudyRecord", "page", "write_page"]
