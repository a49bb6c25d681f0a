"""Time series: repeating a radiograph or a scan at an interval."""
