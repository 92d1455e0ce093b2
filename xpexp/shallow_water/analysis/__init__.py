"""What is made of a finished run: maps, exports and scores."""
