"""What the tutorials share. Nothing here is run directly."""
