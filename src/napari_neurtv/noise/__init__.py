"""The noise of a recording, and values that are not measurements."""
