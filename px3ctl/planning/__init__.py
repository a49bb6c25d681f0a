"""Planning, without devices. The model, limits, timing, filters and warnings serve two objectives:

`cnr`, the contrast-to-noise ratio of a radiograph, and `elements`, the least noise in maps of elements.
"""
