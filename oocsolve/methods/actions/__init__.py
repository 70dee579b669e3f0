"""Row action (Kaczmarz) and column action (coordinate descent), which share one loop over groups."""
