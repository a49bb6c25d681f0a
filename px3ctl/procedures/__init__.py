"""What a user does, one folder each: its steps, and the analysis of their frames."""
