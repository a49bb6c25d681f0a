"""What the two drivers of the PixiRad share: options, commands, climate rules and cooling."""
