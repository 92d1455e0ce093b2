"""The Jacobian of `fun`: where it comes from, and whether it is stored or only applied."""
