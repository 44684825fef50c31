"""The distributed basis: its memory and its sharing. It alone writes its own state."""
