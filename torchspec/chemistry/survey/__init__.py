"""Names the elements in a survey spectrum."""

from torchspec.chemistry.survey.api import identify
from torchspec.chemistry.survey.result import Identification

__all__ = ["Identification", "identify"]
