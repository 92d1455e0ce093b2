"""Many small problems as one call. Members differ in data and masks, and not in control flow."""

from .result import BatchResult

__all__ = ["BatchResult"]
