"""Routes that find good strategies and prove nothing."""
