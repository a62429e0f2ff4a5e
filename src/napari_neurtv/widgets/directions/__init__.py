"""The "Direction field" dock."""
