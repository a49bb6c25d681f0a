"""The first objective: the settings that give a radiograph its best contrast-to-noise ratio."""
