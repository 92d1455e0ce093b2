"""Linear algebra that knows no time step: operators, facts about them, and factors."""
