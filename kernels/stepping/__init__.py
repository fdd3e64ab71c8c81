"""What every method shares: peaks, events, switches and checks, and the two ways of putting them round a method."""
