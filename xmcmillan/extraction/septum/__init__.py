"""The outgoing branches of a separatrix, and the beam that they bring to a septum."""
