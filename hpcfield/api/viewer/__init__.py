"""The parts of the live view: what is drawn, the field of each pose, a tracker and the server."""
