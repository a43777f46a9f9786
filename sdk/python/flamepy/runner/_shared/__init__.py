"""What the two halves of a Runner exchange. Each module has both ends of one format."""
