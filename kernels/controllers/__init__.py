"""What decides the length of each step: a schedule that all points share, or each point's own error."""
