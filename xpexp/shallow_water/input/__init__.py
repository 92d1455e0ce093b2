"""From an analysis to an initial state."""
