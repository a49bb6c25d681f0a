"""From frames to transmissions and amounts, on arrays: one file for each link of the chain."""
