"""The forms that an equation takes, as the schemes see them."""
