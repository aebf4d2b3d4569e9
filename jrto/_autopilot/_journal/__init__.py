"""What happened in a campaign and when, and the file that keeps it."""
