"""What both halves of a Runner use. Most modules here have the two ends of one format."""
