"""The parts of an event that lie behind branches which the score does not lead to."""
