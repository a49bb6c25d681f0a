"""Plans for scans, and the decomposition of their counts into amounts of each element."""
