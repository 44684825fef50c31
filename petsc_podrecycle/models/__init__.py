"""Model problems. Each is a generator of systems that takes a mesh scale and a count."""
