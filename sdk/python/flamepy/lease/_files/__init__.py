"""How files reach an app's disk, and leave it."""
