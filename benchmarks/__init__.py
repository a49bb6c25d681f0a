"""Speed, memory and validation figures. Run `python -m benchmarks --help` in a checkout."""
