import pytest


@pytest.fixture
def solve_elsewhere():
    """These tests choose their backends."""
