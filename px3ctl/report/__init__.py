"""Plots, HTML reports and text summaries."""
