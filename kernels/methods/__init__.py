"""Integration methods, each described once, with no word of peaks, events or checks."""
