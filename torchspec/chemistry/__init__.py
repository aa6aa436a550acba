"""What is known of the elements: core levels and their names."""

from torchspec.chemistry.levels import LEVELS, Level, Line, lines_between
from torchspec.chemistry.names import level_from_name, levels_from_name

__all__ = ["LEVELS", "Level", "Line", "level_from_name", "levels_from_name", "lines_between"]
