"""Tasks for Label Studio with their labelling configuration, and its exports."""

from .exports import Annotations, annotations_in_json, annotations_in_table
from .tasks import config_path, write_tasks

__all__ = [
    "Annotations",
    "annotations_in_json",
    "annotations_in_table",
    "config_path",
    "write_tasks",
]
