"""A fit or a study as one self-contained web page that anyone can read."""

from .document import page, write_page
from .methods import methods_paragraph
from .record import StudyRecord

__all__ = ["StudyRecord", "methods_paragraph", "page", "write_page"]
