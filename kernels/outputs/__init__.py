"""What a run keeps of its way: series, peaks and recent maxima."""
