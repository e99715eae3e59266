"""The study of a hedged book of policies, and its report."""

from .study import BookStudy, study_book

__all__ = ["BookStudy", "study_book"]
