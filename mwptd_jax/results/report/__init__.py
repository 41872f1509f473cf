"""A fit or a study as one self-contained web page that anyone can read."""

from .contents import Contents
from .course import StudyRecord
from .document import page, write_page

__all__ = ["Contents", "StudyRecord", "page", "write_page"]
