"""The recycled space: its storage, its sharing and its file format."""
