"""What the two drivers of the PixiRad share: options, commands, cooling, and bursts with their retakes."""
