"""What an operator does between experiments: check, look, warm up, switch off, simulate."""
