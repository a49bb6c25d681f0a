"""From raw frames to images and measured CNR. No devices."""
