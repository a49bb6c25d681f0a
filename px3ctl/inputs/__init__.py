"""Text as people save it: encodings, numbers, TOML and tables."""
