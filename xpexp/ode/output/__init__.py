"""The solution between steps, its events, and what a run keeps."""
