"""Speed, memory and coverage, each beside a peer or a true value."""
