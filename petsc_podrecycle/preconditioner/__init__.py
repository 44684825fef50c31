"""The methods of RecycledGAMG, the choice among them, and their reuse."""
