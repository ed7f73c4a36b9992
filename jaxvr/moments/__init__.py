"""Running sums of draws, and the estimate, interval and status that they imply."""
